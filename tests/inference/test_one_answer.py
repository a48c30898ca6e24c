"""One quantity, asked for in several ways, has one value and one error."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scorecard import drawn, projections
from test_clustering import panel, series

from fcqr import PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg, PanelGroupReg
from fcqr.exceptions import FcqrWarning

CURVES = pytest.mark.parametrize("kind", [PanelFCQuantReg, PanelFCReg])
KEYS = {"entity": "id", "time": "t"}


def build(kind, data, formula="y ~ x", **keywords):
    index = {"index": "z"} if kind in (PanelFCQuantReg, PanelFCReg) else {}
    return kind.from_formula(formula, data, **KEYS, **index, **keywords)


def bent(seed, n=30, t=50, **dependence):
    data = panel(seed, n, t, **dependence)
    return data.assign(y=data.y + np.sin(5 * data.z) * data.x)


def text(results):
    return " ".join(str(results.summary()).split())


def printed(results, title="Effects"):
    rows = next(table for table in results.summary().tables if table.title == title).data
    return pd.DataFrame(rows[1:], columns=rows[0])


@CURVES
@pytest.mark.parametrize("draw", [panel, bent])
@pytest.mark.parametrize("controls", [None, "w"])
def test_every_view_of_a_static_fit_shows_the_solution_of_its_problem(kind, draw, controls):
    results = build(kind, draw(0, shared=0.5), controls=controls).fit(n_groups=1)
    frame, average = results.coef_frame(), results.average_effects()
    assert (frame.coef == frame.coef_bc).all() and (average.coef == average.coef_bc).all()
    assert_allclose(results.params / results.bse, results.tvalues)
    assert_allclose(results.params.x, (frame.lower + frame.upper) / 2)

    row = frame.iloc[17]
    point, problem = results.at(row["at"]), results.cvxpy_problem(row["at"])
    problem.solve(solver="CLARABEL")
    assert_allclose([point.params["x"], problem.var_dict["coef"].value[0]], row.coef, atol=1e-5)
    assert_allclose(point.conf_int().loc["x"], [row.lower, row.upper], rtol=1e-6)
    assert_allclose(results.average().conf_int().loc["x"], average[["lower", "upper"]].iloc[0])

    assert "coef_bc" not in text(results)
    assert float(printed(results).coef[0]) == pytest.approx(average.coef.iloc[0], abs=1e-4)
    (line,) = (each for each in results.plot_coefficients().axes[0].lines if each.get_gid())
    assert_allclose(line.get_ydata(), results.coef_frame(line.get_xdata(), intervals=False).coef)


@CURVES
def test_predictions_use_that_slope(kind):
    data = panel(1, t=40).assign(z=lambda d: np.cos(d.t))
    results, rows = build(kind, data).fit(n_groups=1), data.head(40)
    step = results.predict(rows.assign(x=rows.x + 1)) - results.predict(rows)
    assert_allclose(step, results.coef_frame(rows.z, intervals=False).coef, atol=1e-8)


@pytest.mark.parametrize(
    ("kind", "formula", "options"),
    [
        (PanelFCQuantReg, "y ~ x + w", {}),
        (PanelFCQuantReg, "y ~ x + w", {"q": 0.2}),
        (PanelFCQuantReg, "y ~ x + w", {"bias": "none"}),
        (PanelFCQuantReg, "y ~ x + w", {"bias": "quadratic", "entity_effects": "varying"}),
        (PanelFCReg, "y ~ x + lag(y)", {}),
        (PanelGroupQuantReg, "y ~ x + w", {}),
    ],
)
def test_a_contrast_is_the_difference_of_its_points(kind, formula, options):
    results = build(kind, bent(2), formula).fit(n_groups=1, **options)
    gap = results.at(0.8).params - results.at(0.3).params
    assert_allclose(results.contrast(0.8, 0.3).params, gap)


@CURVES
@pytest.mark.parametrize("draw", [panel, bent])
def test_giving_the_chosen_bandwidth_changes_nothing(kind, draw):
    model = build(kind, draw(3))
    first = model.fit(n_groups=1)
    again = model.fit(n_groups=1, pooled_bandwidth=first.pooled_bandwidth.iloc[0])
    pd.testing.assert_frame_equal(first.coef_frame(), again.coef_frame())
    assert_allclose(first.fittedvalues, again.fittedvalues)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("kind", "tolerance"), [(PanelGroupReg, 0.05), (PanelFCReg, 0.05), (PanelFCQuantReg, 0.25)]
)
def test_a_difference_of_slopes_has_one_standard_error(kind, tolerance, seed):
    """Beside the sum of x and w, the coefficient of x is the difference of their slopes.

    At a quantile each term has an error density of its own, which leaves a gap.
    """
    data, shock = panel(seed, 25, 60), series(np.random.default_rng([seed, 1]), 0.9, 60)
    data = data.assign(y=data.y + shock[data.t] * (data.x + data.w), s=data.x + data.w)
    options = {"pooled_bandwidth": 0.5} if kind is not PanelGroupReg else {}
    both, summed = (
        build(kind, data, formula).fit(n_groups=1, **options).average()
        for formula in ("y ~ x + w", "y ~ x + s")
    )
    test = both.t_test("x = w")
    assert_allclose(test.effect, summed.params["x"], atol=1e-6)
    assert_allclose(test.sd, summed.bse["x"], rtol=tolerance)
    assert_allclose(both.wald_test("x = w").pvalue, test.pvalue)


def test_a_difference_of_groups_is_that_of_their_averages():
    data = panel(4, shared=0.5).assign(half=lambda d: d.id % 2)
    results = build(PanelGroupReg, data, "y ~ x + w").fit(groups="half")
    gap = results.average(0).params - results.average(1).params
    assert_allclose(results.test_difference(0, 1).difference, gap)


@pytest.mark.parametrize("periods", [3, 4, 9])
def test_a_few_periods_are_not_the_clusters(periods):
    for seed in range(10):
        data = panel(seed, 300, periods)
        row = build(PanelGroupReg, data, "y ~ x + TimeEffects").fit(n_groups=1).average()
        within = data[["y", "x"]] - data.groupby("id")[["y", "x"]].transform("mean")
        peer = smf.ols("y ~ x - 1", within).fit(cov_type="cluster", cov_kwds={"groups": data.id})
        assert_allclose(np.ptp(row.conf_int().to_numpy()), 3.92 * peer.bse["x"], rtol=0.05)


@pytest.mark.parametrize("periods", [6, 12])
@pytest.mark.slow
def test_one_analysis_has_one_covariance(periods):
    """The furthest horizon has under ten periods of rows either way."""
    model = build(PanelFCQuantReg, panel(5, 80, periods, shared=0.2))
    with pytest.warns(FcqrWarning, match="likely to be biased|beyond the quantile"):
        paths = model.fit_horizons([0, 1, 3], q=[0.1, 0.5], n_groups=1)
    found = {fit.cov_type for levels in paths.values() for fit in levels.values()}
    assert found == {"entity" if periods < 10 else "two-way"}
    assert text(paths).count("Standard errors are clustered") == 1


@pytest.mark.parametrize("periods", [8, 16])
def test_errors_do_not_jump_as_the_panel_grows(periods):
    data, counts = bent(6, 6400 // periods, periods), 4800 // periods * np.array([1, 1.1, 1.2, 1.3])
    fits = (
        build(PanelFCReg, data[data.id < count]).fit(
            n_groups=1, pooled_bandwidth=0.05, cov_type="entity"
        )
        for count in counts
    )
    errors = [each.average().bse["x"] * np.sqrt(each.nobs) for each in fits]
    assert max(errors) < 1.15 * min(errors)


def test_the_allowance_is_the_smoothing_bias_of_a_parabola():
    """Under a Gaussian kernel that is the bandwidth's square times half the second derivative."""
    data = panel(7, 100, 60).assign(z=lambda d: 2 * d.z - 1)
    data["y"] = 0.01 * data.y + data.z**2 * data.x
    model = build(PanelFCReg, data)
    allowed, plain = (
        model.fit(n_groups=1, pooled_bandwidth=0.15, bias=bias).at(0.0) for bias in ("auto", "none")
    )
    assert allowed.params["x"] == plain.params["x"]
    assert np.sqrt(allowed.bse["x"] ** 2 - plain.bse["x"] ** 2) == pytest.approx(0.15**2, rel=0.1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"q": 0.25}, "for noise in the entity effects"),
        ({"bias": "quadratic"}, "as bias='quadratic' asks"),
        ({"dynamic": True}, "by a half-panel jackknife"),
    ],
)
def test_a_corrected_estimate_is_shown_alone_and_named(options, cause):
    results = build(PanelFCQuantReg, bent(8)).fit(n_groups=1, **options)
    table, average = printed(results), results.average_effects().iloc[0]
    assert "coef" not in table and cause in text(results) and cause in text(results.average())
    assert float(table.coef_bc[0]) == pytest.approx(average.coef_bc, abs=1e-4)
    assert average.coef != average.coef_bc == results.average().params["x"]
    (line,) = (each for each in results.plot_coefficients().axes[0].lines if each.get_gid())
    assert_allclose(line.get_ydata(), results.coef_frame(line.get_xdata()).coef_bc)


def test_a_correction_of_over_one_standard_error_is_given_its_size():
    short, long = (
        build(PanelGroupReg, drawn.lagged(0, n=n, t=t), "y ~ x1").fit(n_groups=1)
        for n, t in ((200, 15), (10, 300))
    )
    row = short.average_effects().iloc[0]
    assert f"x1 from {row.coef:.3g} to {row.coef_bc:.3g}" in text(short)
    assert "The correction moves" not in text(long)


def test_the_summary_gives_the_degrees_of_freedom_of_its_interval():
    from scipy.stats import t

    row = printed(build(PanelGroupReg, panel(9, shared=1)).fit(n_groups=1)).iloc[0]
    reach = (float(row["0.975]"]) - float(row.coef)) / float(row["std err"])
    assert t.ppf(0.975, float(row.df)) == pytest.approx(reach, rel=0.01)


@pytest.mark.parametrize("controls", ["lag(y)", "C(id):lag(y)"])
def test_responses_to_a_shock_that_all_share_get_no_jackknife_unless_it_is_asked_for(controls):
    model = build(PanelGroupReg, projections.shock(0, n=8, t=80), "y ~ x1", controls=controls)
    default, asked = (model.fit_horizons([2], n_groups=1, dynamic=d) for d in ("auto", True))
    row, corrected = default.average_effects().iloc[0], asked.average_effects().iloc[0]
    assert row.coef == row.coef_bc == corrected.coef != corrected.coef_bc
    assert "no correction for dynamic bias" in text(default)
    assert "holds past values of the response" in text(asked)


def test_responses_to_each_entitys_own_regressor_keep_the_jackknife():
    paths = build(PanelGroupReg, panel(0)).fit_horizons([2], n_groups=1)
    assert "half-panel jackknife, since the response looks ahead" in text(paths)


@pytest.mark.parametrize("options", [{}, {"method": "paper", "groups": "one"}])
def test_a_threshold_that_counts_no_groups_says_so(options):
    with pytest.warns(FcqrWarning, match="threshold=9 had no effect"):
        build(PanelFCReg, panel(0)).fit(threshold=9.0, **options)


def test_the_long_tail_of_a_skewed_index_sets_no_line_for_its_bulk():
    """The slope is z / (1 + z). A line through all the rows is 0.2 too high at the low end."""
    fits = [
        build(PanelFCReg, drawn.skewed_index(seed), "y ~ x1").fit(n_groups=1) for seed in range(12)
    ]
    assert np.mean([fit.at(0.1).params.x1 for fit in fits]) == pytest.approx(1 / 11, abs=0.12)
