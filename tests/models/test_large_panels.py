"""The shortcuts that large panels take give the answers of the long way."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.linalg import fractional_matrix_power
from scipy.optimize import linprog

import fcqr
from fcqr import memory
from fcqr.estimates import evidence
from fcqr.exceptions import MemoryWarning
from fcqr.grouping import homogeneity, sampling
from fcqr.inference.periods import Periods
from fcqr.panel import Panel, samples
from fcqr.panel.frames import limits
from fcqr.smoothing import Estimator, PooledCurve, global_fit, pooled_cv, sieve
from fcqr.solvers.loss import CheckLoss

pytestmark = pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")


def least_loss(panel, at, bandwidth, q):
    """Problem (3.4) on every row, by HiGHS."""
    u, n = panel.z - at, panel.nobs
    own = [sparse.csr_array((v, (np.arange(n), panel.entity))) for v in (np.ones(n), u)]
    design = sparse.hstack([panel.x, panel.x * u[:, None], *own])
    weights = np.exp(-0.5 * (u / bandwidth) ** 2)
    bounds = np.outer(weights, [q - 1, q])
    return -linprog(-panel.y, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=bounds).fun


@pytest.mark.parametrize(
    ("entities", "periods", "bandwidth"), [(1200, 8, 0.4), (6, 600, 0.01)], ids=["wide", "long"]
)
def test_pooled_fits_are_optimal_over_all_the_rows(entities, periods, bandwidth):
    rng = np.random.default_rng(0)
    z = np.sort(rng.uniform(size=(entities, periods)), axis=1)
    z[0] *= 0.3  # in a narrow window, this entity has no rows
    z, x = z.ravel(), rng.normal(size=(z.size, 2))
    y = x[:, 0] * np.sin(5 * z) + rng.standard_t(3, len(z))
    panel = Panel(y, x, z, np.arange(entities + 1) * periods)
    curve = PooledCurve(panel, Estimator(CheckLoss(0.3)), bandwidth)
    fits = curve.fit([0.5, 0.52])
    for g, at in enumerate(fits.at):
        problem = curve.problem(fits, g)
        ours = problem.kernel @ problem.loss.value(problem.resid)
        assert ours == pytest.approx(least_loss(panel, at, bandwidth, 0.3), rel=1e-6)
    assert curve.runner.handovers == 0
    assert np.isnan(fits.effects[:, 0]).all() == (bandwidth < 0.1)


def test_a_periods_correction_is_the_inverse_root_whether_it_is_light_or_heavy():
    rng = np.random.default_rng(0)
    roots, totals = rng.normal(size=(30, 4, 2)), rng.normal(size=(30, 4))
    hats = roots @ roots.swapaxes(1, 2)
    hats *= (np.geomspace(1e-3, 0.9, 30) / np.einsum("bkk->b", hats))[:, None, None]
    expected = [fractional_matrix_power(np.eye(4) - h, -0.5) @ t for h, t in zip(hats, totals)]
    periods = Periods(np.arange(30), 1)
    assert_allclose(periods._restored(np.tril(hats), totals), expected, atol=1e-10)


@pytest.fixture
def small_is_large(monkeypatch):
    monkeypatch.setattr(sampling, "_SEARCHED", 70)
    monkeypatch.setattr(sampling, "_SCOUTED", 40)
    monkeypatch.setattr(sampling, "_CALIBRATING_ROWS", 1000)
    monkeypatch.setattr(sampling, "_CALIBRATING_ENTITIES", 30)
    monkeypatch.setattr(homogeneity, "_FIRST_CELLS", 800)
    monkeypatch.setattr(sieve, "_MOST_DOUBLE_ROWS", 1000)
    monkeypatch.setattr(evidence, "_MOST_ROWS_DESCRIBED", 1000)


def fit(data, effects="", **options):
    keys = {"entity": "entity", "index": "z", "time": "time"}
    model = fcqr.PanelFCQuantReg.from_formula("y ~ x1 + x2" + effects, data, **keys)
    return model.fit(pooled_bandwidth=0.3, **{"n_jobs": 1} | options)


@pytest.fixture(scope="module")
def sample():
    return fcqr.datasets.simulate(1, n_entities=150, n_periods=80, seed=0)


@pytest.mark.parametrize("effects", ["", " + TimeEffects"])
def test_single_precision_and_a_sampled_working_model_keep_the_intervals(monkeypatch, effects):
    rng, drawn = (
        np.random.default_rng(0),
        fcqr.datasets.simulate(1, n_entities=400, n_periods=30, seed=0),
    )
    data = drawn.data.assign(half=pd.factorize(drawn.data.entity)[0] % 2)
    data["y"] = data.x1 * (1 + 0.3 * rng.normal(size=30)[pd.factorize(data.time)[0]])
    data["y"] += rng.normal(size=len(data))
    at = data.z.quantile([0.3, 0.7])
    exact = fit(data, effects, groups="half").coef_frame(at)
    monkeypatch.setattr(global_fit, "_MOST_KEPT_ROWS", 1000)
    single = fit(data, effects, groups="half").coef_frame(at)
    pd.testing.assert_frame_equal(single, exact, rtol=1e-5)
    monkeypatch.setattr(samples, "_ROUGH_ROWS", 2500)
    sampled = fit(data, effects, groups="half").coef_frame(at)
    assert not np.array_equal(sampled.std_err, single.std_err)
    assert_allclose(sampled.upper - sampled.lower, exact.upper - exact.lower, rtol=0.1)


@pytest.mark.parametrize("q", [0.2, 0.5])
def test_a_pilot_in_pieces_chooses_the_whole_ones_bandwidth_under_any_labels(monkeypatch, q):
    rng = np.random.default_rng(0)
    z, x = np.sort(rng.uniform(size=(300, 40)), axis=1).ravel(), rng.normal(size=(12_000, 1))
    y = x[:, 0] * np.sin(5 * z) + z**2 + rng.standard_t(5, len(z))
    panel = Panel(y, x, z, np.arange(301) * 40, period=rng.integers(40, size=len(z)))

    def chosen(panel):
        estimator = Estimator(CheckLoss(q), constant_effects=True)
        return pooled_cv.Validation(panel, estimator).bandwidth()

    whole = chosen(panel)
    monkeypatch.setattr(pooled_cv, "_MOST_WHOLE_ROWS", 1000)
    monkeypatch.setattr(pooled_cv, "_PIECE_ROWS", 3000)
    pieced, renamed = chosen(panel), chosen(panel.take(rng.permutation(300)))
    assert pieced.value == pytest.approx(whole.value, rel=0.2)  # a step between candidates
    assert not np.array_equal(pieced.loss, whole.loss)
    assert_allclose(renamed.loss, pieced.loss)


def test_a_rare_regressor_is_not_left_to_a_sample():
    n, starts = 400_000, np.arange(0, 400_001, 10)
    panel = Panel(np.sin(np.arange(n) ** 2.0), np.empty((n, 0)), np.zeros(n), starts)
    assert len(samples.representative_rows(panel, np.ones((1, n)))) == 50_000
    assert samples.representative_rows(panel, 1.0 * (np.arange(n) < 300)[None]) is None


def test_too_little_memory_is_said_before_any_work(sample, monkeypatch):
    keys = {"entity": "entity", "index": "z", "time": "time"}
    model = fcqr.PanelFCQuantReg.from_formula(sample.formula, sample.data, **keys)
    monkeypatch.setattr(limits, "most_memory", lambda: 1e6)
    for work in (
        model.fit,
        model.fit_thresholds,
        lambda: model.fit_horizons([1]),
        lambda: fcqr.PanelFCQuantReg.from_formula(sample.formula, sample.data, **keys),
    ):
        with (
            warnings.catch_warnings(),
            pytest.raises(MemoryWarning, match=r"about \d.\d MB.*1.0 MB"),
        ):
            warnings.simplefilter("error", MemoryWarning)
            work()


def test_the_process_limit_counts_as_the_memory(monkeypatch):
    resource = pytest.importorskip("resource")
    assert 1e8 < memory.most_memory() < 1e15
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (12345, -1))
    assert memory.most_memory() == 12345


@pytest.mark.usefixtures("small_is_large")
class TestOnASample:
    @pytest.mark.parametrize("effects", ["", " + TimeEffects"])
    def test_every_entity_joins_its_true_group(self, sample, effects):
        assert fcqr.metrics.nmi(fit(sample.data, effects).groups, sample.groups) == 1

    def test_so_it_does_under_a_common_shock(self, sample):
        rng, data = np.random.default_rng(0), sample.data
        entity, time = (pd.factorize(data[name])[0] for name in ("entity", "time"))
        shock = 2 * rng.normal(size=150)[entity] * rng.normal(size=80)[time]
        found = fit(data.assign(y=data.y + shock))
        assert found._fit.grouping.shocks.count >= 1
        assert fcqr.metrics.nmi(found.groups, sample.groups) == 1

    def test_one_group_stays_one(self, sample):
        noise = np.random.default_rng(0).normal(size=len(sample.data))
        assert fit(sample.data.assign(y=sample.data.x1 + noise)).n_groups == 1

    def test_the_least_size_holds_for_the_whole_panel(self, sample):
        assert fit(sample.data, n_groups=3, min_group_size=48).group_sizes.min() == 48

    def test_units_order_and_threads_leave_no_trace(self, sample):
        changed = sample.data.sample(frac=1, random_state=0).assign(x1=lambda d: 1e6 * d.x1)
        first, second = fit(sample.data).membership, fit(changed, n_jobs=2).membership
        pd.testing.assert_frame_equal(first, second, check_exact=False, atol=1e-4)

    def test_what_only_describes_waits_to_be_asked_for_and_survives_saving(self, sample, tmp_path):
        results = fit(sample.data)
        assert "paper's ratio" not in str(results.summary())
        results.save(tmp_path / "results.fcqr")
        assert not {"preliminary", "counts"} & set(results._estimates.reported)
        loaded = fcqr.load(tmp_path / "results.fcqr")
        pd.testing.assert_frame_equal(loaded.selection, results.selection)
        assert loaded.selection.criterion.idxmin() == 3
