"""The schema keeps all that the records hold, and old pickles find their classes."""

import pickle
from dataclasses import fields, is_dataclass

import numpy as np
import pandas as pd
import pytest

import fcqr
from fcqr import _moved
from fcqr.datasets import simulate
from fcqr.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")

# The caller's frame and functions stay behind, on purpose.
NOT_SAVED = {"frame", "entity_columns", "functions", "namespace"}


def assert_same(first, second, where):
    if is_dataclass(first):
        for name in {field.name for field in fields(first)} - NOT_SAVED:
            assert_same(getattr(first, name), getattr(second, name), f"{where}.{name}")
    elif isinstance(first, tuple | list):
        for k, pair in enumerate(zip(first, second, strict=True)):
            assert_same(*pair, f"{where}[{k}]")
    elif isinstance(first, pd.Index):
        assert first.equals(second) and first.names == second.names, where
    else:
        np.testing.assert_equal(first, second, where)


@pytest.mark.parametrize(
    ("formula", "keys", "options"),
    [
        ("y ~ x1 + const(lag(y)) + TimeEffects", {"controls": "C(entity):x2"}, {"cluster": "half"}),
        ("y ~ x1 + GroupTrend", {"weights": "size"}, {"n_groups": 2, "seed": 3}),
        ("y ~ x1 + x2", {"factors": 1}, {"method": "paper"}),
    ],
)
@pytest.mark.slow
def test_every_field_of_a_fit_comes_back_from_its_file(formula, keys, options, tmp_path):
    data = simulate(1, n_entities=12, n_periods=40, seed=0).data
    code = pd.factorize(data.entity)[0]
    data = data.assign(half=code // 2, size=1 + code % 3)
    model = fcqr.PanelFCReg.from_formula(
        formula, data, entity="entity", index="z", time="time", **keys
    )
    results = model.fit(**options)
    results.save(tmp_path / "fit.fcqr")
    assert_same(results._fit, fcqr.load(tmp_path / "fit.fcqr")._fit, "fit")


@pytest.mark.parametrize(
    ("module", "name", "today"),
    [
        ("fcqr.state", "Fit", "Fit"),
        ("fcqr.results.estimates", "Estimates", "Estimates"),
        ("fcqr.results.numbers.estimates", "Estimates", "Estimates"),
        ("fcqr.results.domain", "Domain", "DomainView"),
        ("fcqr.results.forecasts.horizons", "HorizonResults", "HorizonResults"),
        ("fcqr.smoothing.first_stage", "Effects", "GlobalEstimates"),
        ("fcqr.smoothing.records", "Shape", "DirectEffect"),
        ("fcqr.panel.design", "Design", "DesignSpec"),
    ],
)
def test_a_pickle_finds_a_class_under_its_old_name(module, name, today):
    assert pickle.loads(f"c{module}\n{name}\n.".encode()).__name__ == today


def test_every_forwarded_module_exists():
    for old, new in _moved._MODULES.items():
        assert pickle.loads(f"c{old}\n__name__\n.".encode()) == new


def test_the_first_releases_options_keep_their_model():
    options = Options.__new__(Options)
    options.__setstate__({"kind": "linear", "trim": 0.2})
    assert (options.domain, options.entity_effects, options.dynamic) == ("level", "varying", False)
