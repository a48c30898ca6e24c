"""Intervals where the global quantile fit passes through nearly all of an entity's rows."""

import numpy as np
import pandas as pd
import pytest

from fcqr import PanelFCQuantReg

ENTITIES, PERIODS, AT = 20, 50, [0.15, 0.5, 0.8]


def model(cause, seed):
    """The slope is one. The first entity, whose index is lowest, is noisy or heavy."""
    rng, shape = np.random.default_rng(seed), (ENTITIES, PERIODS)
    z = 0.4 * rng.uniform(size=shape) + np.linspace(0, 0.6, ENTITIES)[:, None]
    x, errors, shock = rng.normal(size=shape), rng.normal(size=shape), rng.normal(size=PERIODS)
    first = np.broadcast_to(np.arange(ENTITIES)[:, None] == 0, shape)
    if cause == "factor":
        y = x + rng.normal(1, 0.5, (ENTITIES, 1)) * shock + np.where(first, 25, 1) * errors
        formula, keys = "y ~ x", {"factors": 2}
    else:
        y, formula, keys = x + shock + errors, "y ~ x + TimeEffects", {"weights": "w"}
    entity, time = np.indices(shape)
    columns = {"i": entity, "t": time, "z": z, "x": x, "y": y, "w": np.where(first, 30.0, 1.0)}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return PanelFCQuantReg.from_formula(formula, data, entity="i", time="t", index="z", **keys)


@pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")
@pytest.mark.parametrize(("cause", "bandwidth"), [("factor", 1.0), ("weight", 0.2)])
def test_errors_are_about_the_spread_of_the_estimates(cause, bandwidth):
    options = {"n_groups": 1, "pooled_bandwidth": bandwidth, "entity_effects": "constant"}
    frames = [model(cause, seed).fit(q=0.5, **options).coef_frame(AT) for seed in range(16)]
    missed = np.sqrt(np.mean([(frame["coef_bc"] - 1) ** 2 for frame in frames], axis=0))
    ratio = np.mean([frame["std_err"] for frame in frames], axis=0) / missed
    assert np.all((ratio > 0.6) & (ratio < 2.5)), ratio
