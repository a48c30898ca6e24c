"""Small fits of one simulated panel, shared by the tests of results."""

import sys

import numpy as np
import pandas as pd
import pytest

from fcqr import PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg

FORMULA = "y ~ x1 + x2"


@pytest.fixture(scope="session")
def frame():
    """Groups of 7 and 5 entities that are far apart, in shuffled rows with text labels."""
    rng = np.random.default_rng(11)
    entity, time = np.divmod(np.arange(12 * 40), 40)
    z = rng.uniform(size=40)[time]
    x1, x2, noise = rng.normal(size=(3, len(z)))
    small = entity < 5
    y = entity + x1 * np.where(small, -2, 2 + z) + x2 * np.where(small, 3 * z, -1) + 0.3 * noise
    columns = {
        "firm": [f"f{i:02}" for i in entity],
        "quarter": pd.period_range("2000Q1", periods=40, freq="Q")[time],
        "kind": np.where(small, "small", "large"),
        **{"z": z, "x1": x1, "x2": x2, "y": y},
    }
    data = pd.DataFrame(columns, index=[f"row {i}" for i in range(len(z))])
    data.loc["row 7", "x1"] = np.nan
    return data.sample(frac=1, random_state=0)


@pytest.fixture(scope="session")
def model(frame):
    return PanelFCQuantReg.from_formula(FORMULA, frame, entity="firm", index="z", time="quarter")


@pytest.fixture(scope="session")
def fits(frame, model):
    keys = {"entity": "firm", "time": "quarter"}
    fixed = {"pooled_bandwidth": 0.25, "n_jobs": 1}
    dated = PanelFCQuantReg.from_formula(FORMULA, frame, index="quarter", **keys)
    return {
        "quantile": model.fit(0.5, n_jobs=1),
        "known": model.fit(0.3, groups="kind", **fixed),
        "mean": PanelFCReg.from_formula(FORMULA, frame, index="z", **keys).fit(
            bandwidth=0.3, entity_effects="varying", **fixed
        ),
        "linear": PanelGroupQuantReg.from_formula(FORMULA, frame, **keys).fit(trim=0.2, n_jobs=1),
        "dated": dated.fit(0.5, bandwidth=10, pooled_bandwidth=8, n_groups=2, n_jobs=1),
    }


@pytest.fixture(params=["quantile", "known", "mean", "linear", "dated"])
def each(request, fits):
    return fits[request.param]


@pytest.fixture(scope="session")
def results(fits):
    return fits["quantile"]


@pytest.fixture(scope="session")
def levels(model):
    """Levels so close together that their fits cross."""
    return model.fit_quantiles([0.55, 0.45, 0.5], bandwidth=0.3, pooled_bandwidth=0.15, n_jobs=1)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
