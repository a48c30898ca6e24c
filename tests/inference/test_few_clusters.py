"""Joint tests on few clusters, and errors whose persistence no single term shows."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scorecard import drawn

from fcqr import PanelFCQuantReg, PanelGroupQuantReg, PanelGroupReg
from fcqr.exceptions import FcqrWarning, InferenceWarning, OptionError

KEYS = {"entity": "id", "time": "t"}


def idle_controls(seed, model=PanelGroupReg, clusters=10, restrictions=6):
    data = drawn.clustered(seed, clusters=clusters, restrictions=restrictions)
    names = [f"v{j}" for j in range(restrictions)]
    built = model.from_formula("y ~ x1", data, controls="+".join(names), **KEYS)
    return built.fit(n_groups=1, cluster="region", cov_type="entity", n_jobs=1).average(), names


def test_the_joint_test_is_hotellings():
    """With a dummy for each cell, it is his test of the clusters' mean vectors."""
    cells = np.random.default_rng(0).normal(size=(12, 5))
    data = pd.DataFrame({"id": np.repeat(range(12), 5), "t": [*range(5)] * 12, "y": cells.ravel()})
    dummies = pd.get_dummies(data.t, drop_first=True, dtype=float).add_prefix("d")
    model = PanelGroupReg(data.y, dummies, entity=data.id, time=data.t)
    found = model.fit(n_groups=1, cov_type="entity").average().wald_test(np.eye(4))
    gaps = cells[:, 1:] - cells[:, :1]
    square = 12 * gaps.mean(axis=0) @ np.linalg.solve(np.cov(gaps.T), gaps.mean(axis=0))
    assert found.df_denom == pytest.approx(8, abs=0.5)
    assert found.pvalue == pytest.approx(stats.f.sf(square * 8 / (11 * 4), 4, 8), abs=0.03)


@pytest.mark.slow
def test_true_hypotheses_stand_and_false_ones_fall():
    fits = [idle_controls(seed) for seed in range(40)]
    rejected = [
        sum(flat.wald_test([f"{v} = {k}" for v in names]).pvalue < 0.05 for flat, names in fits)
        for k in (0, 1)
    ]
    assert rejected[0] <= 4 and rejected[1] >= 38


@pytest.mark.parametrize("model", [PanelGroupReg, PanelGroupQuantReg])
def test_a_test_that_the_clusters_cannot_support_says_so(model):
    flat, names = idle_controls(0, model, restrictions=9)
    with pytest.warns(InferenceWarning, match="too few for 9 hypotheses"):
        assert np.isnan(flat.wald_test(names).pvalue)


@pytest.fixture(scope="module")
def by_the_paper():
    data = drawn.independent(0, n=10, t=60)
    model = PanelFCQuantReg.from_formula("y ~ x1 + x2", data, index="z", **KEYS)
    return model.fit(n_groups=1, cov_type="paper", pooled_bandwidth=20).average()


def test_infinite_degrees_of_freedom_give_the_chi_squared(by_the_paper):
    found = by_the_paper.wald_test("x1 = 1, x2 = 1")
    assert found.pvalue == pytest.approx(stats.chi2.sf(2 * found.statistic, 2), rel=1e-4)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("wrap", [lambda r: r, lambda r: r.to_frame().T, lambda r: (r, 0)])
def test_a_restriction_is_read_by_its_labels(by_the_paper, wrap):
    found = by_the_paper.t_test(wrap(pd.Series({"x2": 1, "x1": 0})))
    assert found.effect == pytest.approx(by_the_paper.params["x2"])
    with pytest.raises(OptionError, match="'X1' is not a term"):
        by_the_paper.t_test(wrap(pd.Series({"x2": 1, "X1": 0})))
    with pytest.warns(FcqrWarning, match="taken in order"):
        by_the_paper.t_test(wrap(pd.Series({"a": 1, "b": 0})))


@pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")
@pytest.mark.parametrize("model", [PanelGroupReg, PanelGroupQuantReg])
def test_an_event_study_allows_for_persistent_errors(model):
    data = drawn.event_study(0, n=60)
    formula = f"y ~ {' + '.join(data.filter(like='x'))} + TimeEffects"
    results = model.from_formula(formula, data, **KEYS).fit(n_groups=1)
    assert results.cov_type in ("entity", "two-way")
    if model is PanelGroupReg:  # one period after the reference, for 30 treated and 30 others
        assert results.average().bse["x5"] == pytest.approx(np.sqrt(0.1 * 2 / 30), rel=0.3)
