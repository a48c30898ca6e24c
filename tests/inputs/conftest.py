import warnings

import numpy as np
import pandas as pd
import pytest

import fcqr
from fcqr.exceptions import BoundaryWarning, SparseWindowWarning


def clean_frame(seed=0, entities=8, periods=40):
    """Two clear groups, with a common index, a dummy, a category and a count."""
    rng = np.random.default_rng(seed)
    n = entities * periods
    who = np.repeat(np.arange(entities), periods)
    frame = pd.DataFrame(
        {
            "id": [f"e{k:02}" for k in who],
            "t": np.tile(np.arange(1981, 1981 + periods), entities),
            "z": np.tile(rng.random(periods), entities),
            "x": rng.normal(size=n),
            "w": rng.gamma(3.0, size=n),
            "d": rng.random(n) < 0.5,
            "g": rng.choice(["north", "south"], n),
            "k": rng.integers(1, 3, n),
            "count": rng.integers(0, 50, n),
        }
    )
    slope = np.where(who < 5 * entities // 8, 2 + frame.z, -2 - frame.z**2)
    return frame.assign(y=who + slope * frame.x + 0.5 * frame.w + 0.4 * rng.normal(size=n))


class Model:
    """One of the three models, behind one set of arguments."""

    def __init__(self, name):
        self.name = name
        self.has_index = name != "PanelGroupQuantReg"
        self.has_q = name == "PanelFCQuantReg"

    def build(self, frame, formula="y ~ x + w", **keys):
        keys = {"entity": "id", "index": "z", "time": "t", "eval_env": 1} | keys
        if not self.has_index:
            del keys["index"]
        return getattr(fcqr, self.name).from_formula(formula, frame, **keys)

    def fit(self, frame, formula="y ~ x + w", keys=None, **options):
        """Fit, quiet about the bandwidth and windows of so small a panel."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", BoundaryWarning)
            warnings.simplefilter("ignore", SparseWindowWarning)
            if not self.has_index:
                options.setdefault("trim", 0.2)
            return self.build(frame, formula, **keys or {}).fit(**{"n_jobs": 1} | options)


@pytest.fixture
def clean():
    return clean_frame()


@pytest.fixture(scope="session")
def make_frame():
    return clean_frame


@pytest.fixture(scope="session", params=["PanelFCQuantReg", "PanelFCReg", "PanelGroupQuantReg"])
def model(request):
    return Model(request.param)


@pytest.fixture(scope="session", params=["PanelFCQuantReg", "PanelFCReg"])
def indexed(request):
    return Model(request.param)


@pytest.fixture(scope="session")
def quantile():
    return Model("PanelFCQuantReg")
