"""Small panels whose responses last, and the models of them."""

import numpy as np
import pandas as pd
from scorecard.projections import responding

import fcqr

KEYS = {"entity": "id", "time": "t"}
MODELS = {
    "quantile": (fcqr.PanelFCQuantReg, {"index": "z"}),
    "mean": (fcqr.PanelFCReg, {"index": "z"}),
    "linear": (fcqr.PanelGroupQuantReg, {}),
    "slopes": (fcqr.PanelGroupReg, {}),
}


def panel(seed=0, **design):
    data = responding(seed, **{"n": 14, "t": 44, "rho": 0.5} | design)
    data.attrs.clear()
    return data


def model(data, kind="quantile", formula="y ~ x1", **keywords):
    cls, index = MODELS[kind]
    return cls.from_formula(formula, data, **KEYS | index | keywords)


def ahead(data, steps):
    """The response so many periods later, by a merge."""
    later = data.set_index(["id", "t"])["y"]
    return later.reindex(pd.MultiIndex.from_arrays([data["id"], data["t"] + steps])).to_numpy()


def check_loss(errors, q):
    return np.asarray(errors * (q - (errors < 0)))
