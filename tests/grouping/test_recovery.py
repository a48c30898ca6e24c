"""Known groups are found, and nothing else passes for a group."""

import numpy as np
import pytest
from scorecard.curves import RandomCurves

from fcqr import PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg
from fcqr.datasets import simulate
from fcqr.metrics import nmi
from fcqr.simulation import paper_designs

pytestmark = pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")

KEYS = {"entity": "entity", "time": "time"}
DIFFICULTIES = [
    {"unequal_scales": True},
    {"serial": 0.6, "index": "time"},
    {"shocks": True},
    {"direct": True},
    {"heteroskedastic": True},
    {"outlying": 2},
    {"index": "entity", "unbalanced": True},
]


def draw(seed, **settings):
    """The frame, its formula, and the groups of the entities that have one."""
    frame = RandomCurves(**settings)([seed]).rename(columns={"id": "entity", "t": "time"})
    formula = "y ~ " + " + ".join(frame.filter(regex="^x"))
    return frame, formula, frame.groupby("entity").g.first().dropna()


def fit(settings, q=0.5, **options):
    frame, formula, truth = draw(1, **settings)
    model = PanelFCQuantReg.from_formula(formula, frame, index="z", **KEYS)
    return model.fit(q, n_jobs=1, **options), truth


@pytest.mark.parametrize("sizes", [(24,), (14, 9, 5)], ids=str)
@pytest.mark.parametrize("difficulty", DIFFICULTIES, ids=str)
def test_the_refined_method_finds_the_count(difficulty, sizes):
    results, truth = fit({"sizes": sizes, "separation": 1.5} | difficulty, max_groups=4)
    assert results.n_groups == len(sizes)
    assert nmi(results.groups.loc[truth.index], truth) > 0.85


@pytest.mark.parametrize("q", [0.1, 0.9])
def test_one_group_stays_one_in_a_tail(q):
    results, _ = fit({"sizes": (100,), "n_periods": 50}, q, max_groups=2, bandwidth=0.3)
    assert results.n_groups == 1


def test_outlying_entities_are_marked():
    frame, formula, _ = draw(2, sizes=(30,))
    frame["y"] += 4 * frame.x1 * (frame.entity == 7)
    results = PanelFCQuantReg.from_formula(formula, frame, index="z", **KEYS).fit()
    assert results.n_groups == 1
    assert results.membership.query("outlying").index.tolist() == [7]


def test_groups_that_differ_in_spread_alone_show_in_the_tail_and_not_at_the_median():
    frame, _, truth = draw(3, sizes=(15, 15), n_terms=1, n_periods=200)
    rng = np.random.default_rng(3)
    frame["x1"] = rng.uniform(-1, 1, len(frame))
    spread = 1 + 0.9 * frame.x1 * np.where(frame.entity < 15, 1, -1)
    frame["y"] = frame.x1 * frame.z + spread * rng.normal(size=len(frame))
    model = PanelFCQuantReg.from_formula("y ~ x1", frame, index="z", **KEYS)
    assert model.fit(0.5, bandwidth=0.5).n_groups == 1
    assert nmi(model.fit(0.85, bandwidth=0.5).groups, truth) == pytest.approx(1)
    linear = PanelGroupQuantReg.from_formula("y ~ x1", frame, **KEYS).fit()
    assert nmi(linear.groups, truth) == pytest.approx(1)


def test_the_mean_model_finds_known_groups():
    frame, formula, truth = draw(4, sizes=(10, 10, 10), separation=1.5)
    results = PanelFCReg.from_formula(formula, frame, index="z", **KEYS).fit()
    assert nmi(results.groups, truth) == pytest.approx(1)


@pytest.mark.slow
def test_the_papers_method_finds_its_groups_and_refined_reports_its_choice():
    sample = simulate(1, n_entities=30, n_periods=100, errors="chi2", q=0.25, seed=0)
    model = PanelFCQuantReg.from_formula(sample.formula, sample.data, index="z", **KEYS)
    paper = model.fit(0.25, method="paper")
    assert nmi(paper.groups, sample.groups) == pytest.approx(1)
    assert model.fit(0.25).selection.ratio.equals(paper.selection.ratio)
    assert model.fit(0.25, method="paper", threshold=1e3).n_groups == 1


@pytest.mark.parametrize("replication", [6, 8])
def test_short_entities_with_little_noise_are_neither_groups_nor_outlying(replication):
    (design,) = paper_designs(design=2, errors="chi2", n_entities=50, n_periods=50, q=0.25)
    sample = design.sample(replication)
    model = PanelFCQuantReg.from_formula(sample.formula, sample.data, index="z", **KEYS)
    results = model.fit(0.25)
    assert results.group_sizes.tolist() == [20, 15, 15]
    assert not results.membership.outlying.any()
