"""Small panels with time effects, a control and weights, and the same models with dummies."""

import numpy as np
import pandas as pd

from fcqr import PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg, PanelGroupReg

MODELS = [PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg, PanelGroupReg]
INDEXED = MODELS[:2]


def draw(seed=0, entities=16, periods=30, missing=0.1, noise=0.3):
    """Slopes on x are 1 and 2, on v -0.5 and 0.5, and on w 0.7. A shock moves them all, and y."""
    rng = np.random.default_rng(seed)
    entity, period = np.indices((entities, periods)).reshape(2, -1)
    shock, group = rng.normal(size=periods)[period], entity % 2
    x, v, w = rng.normal(size=(3, len(entity))) + 0.7 * shock
    y = (1 + group) * x + (group - 0.5) * v + 0.7 * w + shock + rng.normal(size=entities)[entity]
    data = pd.DataFrame({"id": entity, "t": period, "g": group, "x": x, "v": v, "w": w})
    data = data.assign(
        y=y + noise * rng.normal(size=len(y)),
        shock=shock,
        common=rng.uniform(size=periods)[period],
        own=rng.uniform(size=len(y)),
        weight=rng.uniform(0.3, 3, len(y)),
    )
    return data[rng.random(len(y)) >= missing].reset_index(drop=True)


def build(model, formula, data, index="common", **keywords):
    where = {"index": index} if model in INDEXED else {}
    return model.from_formula(formula, data, entity="id", time="t", **where, **keywords)


def dummies(*keys):
    """A column for each combination of the keys' values."""
    return pd.get_dummies(pd.MultiIndex.from_arrays(keys).factorize()[0]).to_numpy(float)


def least_squares(design, y, weights):
    root = np.sqrt(np.asarray(weights))
    return np.linalg.lstsq(design * root[:, None], np.asarray(y) * root, rcond=1e-11)[0]
