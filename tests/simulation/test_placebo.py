import joblib
import pytest
from pandas.testing import assert_frame_equal
from scorecard.placebo import made

from fcqr import PanelFCQuantReg, PanelGroupReg
from fcqr.exceptions import OptionError
from fcqr.simulation import _placebo, placebo

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")]


KEYS = {"entity": "id", "time": "t"}


@pytest.fixture(scope="module")
def model():
    return PanelGroupReg.from_formula("y ~ x1 + x2", made("factor", 0, n=30, t=60, gap=2), **KEYS)


def test_real_groups_vanish_and_the_errors_keep_their_dependence(model):
    naive, default = (model.fit(cov_type=name) for name in ("robust", "auto"))
    assert default.n_groups == 2
    naive, default = (placebo(results, 15, n_jobs=1) for results in (naive, default))
    assert default.replication.tolist() == list(range(15))
    assert (default.n_groups == 1).mean() >= 0.85
    assert naive.coverage.mean() < 0.6 and default.coverage.mean() > 0.8


@pytest.mark.parametrize("options", [{}, {"groups": "g"}], ids=["estimated", "given"])
def test_an_unbalanced_panel_with_curves_and_effects(options):
    data = made("year shocks", 0, n=15, t=40, gap=2).sample(frac=0.85, random_state=0)
    model = PanelFCQuantReg.from_formula(
        "y ~ x1 + TimeEffects", data, index="z", controls="x2", **KEYS
    )
    table = placebo(model.fit(pooled_bandwidth=1.0, **options), 2, n_jobs=1)
    assert table.n_groups.tolist() == [1 + bool(options)] * 2 and table.coverage.mean() > 0.7


def test_it_resumes_and_runs_on_any_backend(model, tmp_path, monkeypatch):
    results = model.fit()
    with joblib.parallel_config(backend="threading"):
        threaded = placebo(results, 3, n_jobs=2)
    placebo(results, 2, store=tmp_path, n_jobs=1)
    numbers, replicate = [], _placebo._replicate
    monkeypatch.setattr(_placebo, "_replicate", lambda *a: numbers.append(a[-1]) or replicate(*a))
    assert_frame_equal(placebo(results, 3, store=tmp_path, n_jobs=1), threaded)
    assert numbers == [2]
    with pytest.raises(OptionError, match="cov_type was 'auto'"):
        placebo(model.fit(cov_type="robust"), 1, store=tmp_path)


def test_bad_arguments_are_refused(model):
    with pytest.raises(OptionError, match="results of one fit"):
        placebo(model)
    for name in ("replications", "seed", "n_jobs"):
        with pytest.raises(OptionError, match=name):
            placebo(model.fit(n_groups=1), **{name: "many"})
