"""Groups are reported only when they are real, with how sure they are."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal
from scorecard.drawn import continuum
from scorecard.placebo import made

import fcqr
from fcqr import PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg, PanelGroupReg
from fcqr.exceptions import BoundaryWarning, DataError, OptionError, ShortEntityWarning

pytestmark = pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")


MODELS = [PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg, PanelGroupReg]


def frame(n=20, t=50, gap=0.0, seed=0):
    """Independent errors. The slope on x is higher by `gap` in every third entity."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"id": np.repeat(range(n), t), "t": np.tile(range(t), n)})
    data[["x", "w", "u", "v", "e"]] = rng.normal(size=(n * t, 5))
    data = data.assign(z=rng.random(t)[data.t], g=1 + (data.id % 3 == 0))
    return data.assign(y=(1 + gap * (data.g - 1)) * data.x + 0.5 * data.e)


def shocked(seed):
    """A shock lifts half the entities and lowers the rest, and all see much the same regressor."""
    data, common = frame(60, 50, seed=seed), np.random.default_rng(seed + 50).normal(size=(2, 50))
    x, shock = common[:, data.t]
    return data.assign(x=0.3 * data.x + x, y=data.e + 2 * shock * (-1) ** data.id)


def build(data, formula="y ~ x", cls=PanelFCReg, **keys):
    keys = {"entity": "id", "time": "t", "index": "z" * ("FC" in cls.__name__)} | keys
    return cls.from_formula(formula, data, **{k: v for k, v in keys.items() if v not in (None, "")})


def fit(data, formula="y ~ x", cls=PanelFCReg, keys=None, **options):
    quick = {"n_jobs": 1} | ({"pooled_bandwidth": 20.0} if "FC" in cls.__name__ else {})
    return build(data, formula, cls, **keys or {}).fit(**quick | options)


def said(results):
    return " ".join(str(results.summary()).split())


def is_truth(results, data):
    return results.groups.tolist() == data.groupby("id").g.first().tolist()


class TestCount:
    @pytest.mark.parametrize("cls", MODELS)
    @pytest.mark.parametrize("term", ["x", "x + const(w) + TimeEffects", "x + GroupTimeEffects"])
    def test_each_model_tells_two_groups_from_one(self, cls, term):
        alike, apart = (frame(12, 40, gap, seed=1) for gap in (0, 1.5))
        one, two = (fit(data, f"y ~ {term}", cls, max_groups=3) for data in (alike, apart))
        assert one.n_groups == 1 and one.test_homogeneity().pvalue > 1 / 80  # the least
        assert is_truth(two, apart) and two.test_homogeneity().pvalue <= 0.025

    @pytest.mark.parametrize(("term", "speed"), [("GroupTrend", 0.15), ("GroupTimeEffects", 1)])
    def test_paths_in_time_form_groups_and_persistent_noise_does_not(self, term, speed):
        def count(seed, size):
            data = frame(18, 40, seed=seed)
            noise = data.e + data.e.shift(fill_value=0)
            data["y"] = noise + size * np.sin(speed * data.t) * (data.g - 1)
            return fit(data, f"y ~ {term}", keys={"index": "t"}, max_groups=3).n_groups

        assert [count(seed, 0) for seed in range(5)].count(1) >= 4 and count(0, 4) == 2

    @pytest.mark.parametrize("kept", [1.0, 0.7], ids=["balanced", "gaps"])
    def test_shared_shocks_fool_the_criterion_but_not_the_test(self, kept):
        panels = [data.sample(frac=kept, random_state=0) for data in map(shocked, range(6))]
        options = {"max_groups": 2}
        split = [
            sum(
                fit(d, keys={"factors": 0}, group_alpha=alpha, **options).n_groups - 1
                for d in panels
            )
            for alpha in (1, 0.05)
        ]
        assert split[0] >= 4 and split[1] <= 1

    def test_pvalues_are_uniform_where_volatility_and_shocks_are_shared(self):
        fits = [
            fit(made(kind, seed, n=30, t=40), "y ~ x1", PanelGroupReg, n_groups=1)
            for kind in ("factor", "volatile")
            for seed in range(20)
        ]
        pvalues = np.array([results.test_homogeneity().pvalue for results in fits])
        assert np.mean(pvalues <= 0.1) <= 0.2 and 0.38 < pvalues.mean() < 0.62

    @pytest.mark.parametrize("cls", [PanelFCQuantReg, PanelFCReg])
    def test_the_criterion_alone_does_not_reward_noise_in_a_short_panel(self, cls):
        fits = [
            fit(frame(56, 20, seed=seed), "y ~ x + w + u + v", cls, {"index": "t"}, group_alpha=1)
            for seed in range(3)
        ]
        assert [results.n_groups for results in fits] == [1] * 3
        assert "differ widely could show" in said(fits[0]) and "max_groups" not in said(fits[0])

    def test_short_series_get_no_advice_to_look_further(self):
        with pytest.warns(BoundaryWarning, match="only 12 rows") as caught:
            fit(frame(24, 12, gap=3), cls=PanelGroupReg, max_groups=2)
        assert not any("max_groups" in str(warning.message) for warning in caught)

    def test_the_count_of_problems_includes_the_papers_per_entity_fits(self):
        results = fit(frame(), cls=PanelFCQuantReg, method="paper")
        count = results.n_problems
        assert count >= 20 * 50 and results.n_handovers == 0
        assert pickle.loads(pickle.dumps(results)).n_problems == count

    def test_the_table_shows_the_choice(self):
        results = fit(frame(gap=1.5))
        table = results.selection
        assert np.isnan(table.pvalue[1]) and table.pvalue[2] == results.test_homogeneity().pvalue
        assert table.pvalue[2] == 1 / 100 and table.pvalue[3] > 0.05
        assert table.criterion.idxmin() == 2 and "support 2 groups" in said(results)

    def test_the_papers_method_reports_the_test_and_ignores_it(self):
        results = fit(frame(seed=2), method="paper", threshold=0, bandwidth=0.5)
        assert results.n_groups > 1 and results.selection.pvalue[2] > 0.05
        assert "may be noise" in said(results)

    def test_the_evidence_is_free_of_units_order_labels_and_threads(self):
        data = frame(gap=0.6).sample(frac=0.8, random_state=0)
        other = data.assign(y=1e6 * data.y + 3, x=1e-4 * data.x, id=100 - data.id).iloc[::-1]
        ours, theirs = fit(data, cls=PanelFCQuantReg), fit(other, cls=PanelFCQuantReg, n_jobs=2)
        assert ours.n_groups == 2 and ours.groups.tolist() == theirs.groups.tolist()[::-1]
        assert ours.membership.possible.tolist() == theirs.membership.possible.tolist()[::-1]
        assert_allclose(ours.test_homogeneity(), theirs.test_homogeneity(), rtol=1e-5)

    @pytest.mark.filterwarnings("error::RuntimeWarning")
    @pytest.mark.parametrize("q", [0.15, 0.85])
    def test_a_response_that_is_mostly_tied_gets_a_pvalue(self, q):
        data = frame().assign(y=lambda d: (d.y > 2.5) * (d.id % 4 > 0) * np.sign(q - 0.5))
        verdict = fit(data, cls=PanelFCQuantReg, q=q).test_homogeneity()
        assert verdict.statistic >= 0 and 0 < verdict.pvalue <= 1

    def test_a_level_that_no_pvalue_can_reach_is_refused(self):
        with pytest.raises(OptionError, match="at least 0.025"):
            fit(frame(t=20), group_alpha=0.01)
        assert fit(frame(t=20, gap=2), group_alpha=0.025).n_groups == 2


class TestScatter:
    @pytest.mark.parametrize("cls", MODELS)
    def test_one_cloud_of_slopes_is_one_group_whose_interval_holds_their_mean(self, cls):
        results = fit(made("spread slopes", 0, n=100, t=60), "y ~ x1 + x2", cls)
        effects = results.average_effects()
        assert results.n_groups == 1 and "form no distinct groups" in said(results)
        assert (effects.lower < 0.5).all() and (effects.upper > 0.5).all()

    def test_two_clouds_are_two_groups(self):
        data = made("spread slopes", 0, n=100, t=60, gap=2)
        results = fit(data, "y ~ x1 + x2", PanelGroupReg)
        assert fcqr.metrics.nmi(results.groups, data.groupby("id").g.first()) > 0.9
        assert (
            results.n_groups == 2 < fit(data, "y ~ x1 + x2", PanelGroupReg, group_alpha=1).n_groups
        )


class TestNotes:
    def test_a_continuum_is_named_and_distinct_groups_are_not(self):
        data = frame(40, 60)
        slopes = np.random.default_rng(0).normal(0, 0.3, (40, 2))[data.id]
        spread = data.assign(y=data.y + np.sum(slopes * data[["x", "w"]], axis=1))
        assert "Differences between entities" in said(fit(spread, "y ~ x + w", PanelGroupReg))
        distinct = said(fit(frame(40, 60, 1.5), "y ~ x + w", PanelGroupReg))
        assert "also differ" not in distinct and "Differences between entities" not in distinct

    def test_the_cut_tail_of_a_skewed_cloud_is_doubted(self):
        clouds = (continuum(seed, skewed=True) for seed in range(10))
        summaries = [said(fit(data, "y ~ x1", PanelGroupReg, n_groups=2)) for data in clouds]
        assert (
            np.mean(
                [
                    "long tail" in text or "may be noise" in text or "also differ" in text
                    for text in summaries
                ]
            )
            >= 0.7
        )
        assert any("may be only the long tail" in text for text in summaries)

    @pytest.mark.filterwarnings("ignore::fcqr.exceptions.SpuriousGroupsWarning")
    def test_overlap_is_said_once_in_a_short_panel(self):
        data = continuum(5, skewed=True).query("t < 15")
        summary = said(fit(data, "y ~ x1", PanelGroupReg, n_groups=2))
        assert "long tail" in summary and "could belong to another group" not in summary

    def test_a_small_group_that_stands_apart_is_not_doubted(self):
        data = frame(40, 60)
        results = fit(data.assign(y=data.y + 1.5 * data.x * (data.id < 6)), "y ~ x", PanelGroupReg)
        assert sorted(results.groups.value_counts()) == [6, 34]
        assert "long tail" not in said(results)

    def test_levels_with_one_verdict_share_a_sentence(self):
        levels = build(frame(), cls=PanelFCQuantReg).fit_quantiles([0.3, 0.7], pooled_bandwidth=9)
        low, high = (results.test_homogeneity().pvalue for results in levels.values())
        assert said(levels).count("no evidence that entities form groups") == 1
        assert f"(p = {low:.2f}, {high:.2f})" in said(levels)

    def test_a_close_call_is_flagged(self):
        data = frame()
        pvalue = fit(data, cls=PanelGroupReg).test_homogeneity().pvalue
        assert "only weak evidence" in said(fit(data, cls=PanelGroupReg, group_alpha=0.9 * pvalue))
        assert "only weak evidence" not in said(
            fit(data, cls=PanelGroupReg, group_alpha=0.4 * pvalue)
        )

    @pytest.mark.parametrize("cls", [PanelFCReg, PanelGroupReg])
    def test_without_time_the_summary_says_what_was_not_checked(self, cls):
        one, two = (fit(frame(gap=gap), cls=cls, keys={"time": None}) for gap in (0, 1.5))
        assert (one.n_groups, two.n_groups) == (1, 2)
        assert "could not allow" in said(two) and "could not" not in said(fit(frame(), cls=cls))


class TestMembers:
    @pytest.mark.parametrize("cls", MODELS)
    @pytest.mark.parametrize("switching", ["one group", "some of each"])
    def test_a_dummy_that_some_never_switch_hides_no_group(self, cls, switching):
        data = frame(18, 40, gap=3)
        data["law"] = (data.t >= 20) * (data.g - 1 if switching == "one group" else data.id % 2)
        assert is_truth(fit(data.assign(y=data.y + 2 * data.law), "y ~ x + law", cls), data)

    def test_groups_are_found_though_no_entity_identifies_every_term(self):
        data = frame(gap=2)
        data = data.assign(w=data.w * (data.id % 2), u=data.u * (1 - data.id % 2))
        results = fit(data, "y ~ x + w + u")
        assert is_truth(results, data) and results.selection.ratio.isna().all()
        assert "support 2 groups" in said(results)

    def test_an_entity_that_says_nothing_is_marked_and_counted_apart(self):
        data = frame(gap=2)
        data.loc[data.id == 3, "x"] = 1.0
        with pytest.warns(ShortEntityWarning, match="1 of 20 entities say nothing"):
            results = fit(data)
        assert results.membership.query("not informative").possible.to_dict() == {3: (1, 2)}
        assert "of which uninformative" in said(results) and " 1 14 1 700 " in said(results)

    @pytest.mark.parametrize("cls", [PanelFCQuantReg, PanelGroupReg])
    @pytest.mark.parametrize("method", ["refined", "paper"])
    def test_one_group_needs_no_fit_by_entity(self, cls, method, tmp_path):
        data = frame(60, 4).assign(z=np.random.default_rng(0).random(240))
        pooled = fit(data, cls=cls, n_groups=1, method=method)
        assert_allclose(pooled.params, fit(data, cls=cls, groups=[1] * 60, method=method).params)
        pooled.save(tmp_path / "fit")
        assert said(fcqr.load(tmp_path / "fit")) == said(pooled) and len(pooled.selection) == 1
        with pytest.raises(DataError, match="too short to tell groups apart.*n_groups=1"):
            fit(data, cls=cls, method=method, n_groups=2)
        assert_allclose(fit(data, cls=cls, method=method).params, pooled.params)

    def test_a_trend_in_entities_of_three_rows_can_be_pooled(self):
        data = frame(30, 3).assign(z=np.resize(np.linspace(0, 2, 7), 90))
        data["y"] = 2 * data.z + 0.1 * data.e
        trend = fit(data, "y ~ GroupTrend", n_groups=1).params.GroupTrend
        assert trend.iloc[-1] - trend.iloc[0] == pytest.approx(4, abs=0.1)

    def test_two_groups_on_request_are_not_a_few_outliers_and_the_rest(self):
        panels = [frame(56, 15, seed=seed) for seed in range(5)]
        panels = [d.assign(y=(0.3 + 0.4 * (d.id % 2)) * (d.x + d.w) + d.e) for d in panels]
        fits = [fit(d, "y ~ x + w", PanelGroupQuantReg, n_groups=2) for d in panels]
        assert np.median([results.group_sizes.min() for results in fits]) >= 18

    def test_min_group_size_binds(self):
        data = frame(48)
        data["y"] += 3 * data.x * (data.id < 2)
        model = build(data, cls=PanelGroupReg)
        assert model.fit().membership.query("outlying").index.tolist() == [0, 1]
        assert model.fit(min_group_size=2).group_sizes.tolist() == [46, 2]
        assert model.fit(n_groups=2).group_sizes.min() >= 5
        assert model.fit(n_groups=3, min_group_size=15).group_sizes.min() >= 15
        with pytest.raises(OptionError, match="too large for 3 groups.*at most 16"):
            model.fit(n_groups=3, min_group_size=17)
        with pytest.raises(OptionError, match="cuts the tree"):
            model.fit(method="paper", min_group_size=3)

    def test_possible_is_the_t_test_of_the_other_groups_slope(self):
        data = frame(90, 60, gap=0.13)
        results = fit(data, cls=PanelGroupReg, groups="g")
        slopes, within = results.params.x.to_numpy(), data - data.groupby("id").transform("mean")
        sums = within.assign(xx=within.x**2, xy=within.x * within.y).groupby(data.id).sum()
        own = results.groups.to_numpy() - 1
        t = (sums.xy / sums.xx - slopes[1 - own]) * (2 * own - 1) * np.sqrt(sums.xx) / 0.5
        unsure = results.membership.possible.map(len) == 2
        assert np.mean(unsure == (t < 2)) > 0.85 and 0.3 < unsure.mean() < 0.7

    def test_possible_holds_the_true_group_where_errors_persist(self):
        data = made("factor", 0, n=150, gap=0.5)
        results = fit(data, "y ~ x1 + x2", n_groups=2)
        truth, members = 1 + data.groupby("id").g.first(), results.membership
        held = np.mean([k in some for k, some in zip(truth, members.possible)])
        assert held >= 0.95 > (members.group == truth).mean()


class TestDifference:
    def test_groups_formed_on_the_same_rows_are_refused(self):
        with pytest.raises(OptionError, match=r"holdout\(\)"):
            fit(frame(gap=2)).test_difference(1, 2)
        known = fit(frame(gap=2), groups="g")
        with pytest.raises(OptionError, match="nothing to hold out"):
            known.holdout()
        for pair, message in {(1, 1): "different groups", (1, 3): "no group 3"}.items():
            with pytest.raises(OptionError, match=message):
                known.test_difference(*pair)

    def test_known_groups_get_the_t_test_of_an_interaction(self):
        import statsmodels.formula.api as smf

        data = frame(gap=0.07)
        ours = fit(data, cls=PanelGroupReg, groups="g", cov_type="robust").test_difference(2, 1)
        theirs = smf.ols("y ~ x + x:g + C(id)", data).fit(cov_type="HC2")
        expected = [theirs.params["x:g"], theirs.bse["x:g"]]
        assert_allclose(ours.loc["x", ["difference", "std_err"]], expected, rtol=1e-6)
        assert ours.pvalue["x"] == pytest.approx(theirs.pvalues["x:g"], abs=0.02)

    def test_curves_that_cross_differ_though_their_averages_do_not(self):
        data = frame().assign(z=lambda d: d.t * 7 % 50 / 49)
        data["y"] += 2 * (data.z - 0.5) * data.x * (data.g - 1)
        row = fit(data, groups="g").test_difference(1, 2).loc["x"]
        assert row.pvalue < 0.01 and abs(row.difference) < 2.5 * row.std_err

    @pytest.mark.parametrize("cls", MODELS)
    def test_holdout_finds_the_term_that_differs(self, cls):
        data = frame(gap=1.5)
        held = fit(data, "y ~ x + w", cls).holdout()
        table = held.test_difference(2, 1)
        assert is_truth(held, data) and table.pvalue["x"] < 0.01 < table.pvalue["w"]
        assert table.difference["x"] == pytest.approx(1.5, abs=0.2)

    def test_the_groups_and_the_curves_of_holdout_share_no_rows(self):
        data = frame(t=60)
        held = fit(data, n_groups=2).holdout()
        used = held.resid.notna()
        assert data.t[used].min() > 30
        later = fit(data.assign(y=data.y + used * data.w), n_groups=2).holdout()
        assert later.compare_groups(held.groups).adjusted_rand == 1
        assert_allclose(held.params, fit(data[used], groups=held.groups).params)

    def test_groups_of_noise_do_not_differ_on_other_periods(self):
        fits = [fit(frame(seed=seed), cls=PanelGroupReg, n_groups=2) for seed in range(12)]
        pvalues = [results.holdout().test_difference(1, 2).pvalue["x"] for results in fits]
        assert np.sum(np.less(pvalues, 0.05)) <= 2

    def test_holdout_names_the_entities_that_lack_a_part_and_can_be_saved(self, tmp_path):
        data = frame(gap=2).query("not (id == 1 and t < 35) and not (id == 2 and t > 15)")
        results = fit(data, "y ~ x + TimeEffects")
        with pytest.warns(ShortEntityWarning, match="one of the parts: 1, 2"):
            held = results.holdout()
        held.save(tmp_path / "fit")
        for copy in (fcqr.load(tmp_path / "fit"), pickle.loads(pickle.dumps(held))):
            assert_frame_equal(copy.test_difference(1, 2), held.test_difference(1, 2))
            assert_series_equal(copy.groups, results.groups.drop([1, 2]))
            assert "formed on other periods" in said(copy)


class TestSharedGroups:
    def test_groups_that_differ_in_one_tail_serve_every_level(self, tmp_path):
        data = frame(18, 150).assign(x=lambda d: np.tanh(2 * d.x))
        data["y"] = data.x + data.e * np.where(data.e > 0, 1 + 0.9 * data.x * (2 * data.g - 3), 1)
        model, options = build(data, cls=PanelFCQuantReg), {"pooled_bandwidth": 1, "max_groups": 3}
        assert model.fit(0.2, **options).n_groups == 1
        shared = model.fit_quantiles([0.85, 0.2], shared_groups=True, **options)
        assert all(is_truth(results, data) for results in shared.values())
        assert_allclose(shared[0.2].params, model.fit(0.2, groups="g", **options).params)
        shared.save(tmp_path / "fit")
        assert fcqr.load(tmp_path / "fit")[0.2].selection.criterion.idxmin() == 2

    def test_bad_calls_are_refused(self):
        model = build(frame(), cls=PanelFCQuantReg)
        with pytest.raises(OptionError, match="tree for each level"):
            model.fit_quantiles(shared_groups=True, method="paper")
        with pytest.raises(OptionError, match="True or False"):
            model.fit_quantiles(shared_groups="yes")
        with pytest.raises(OptionError, match="Use bandwidth="):
            model.fit_quantiles(shared_groups=True, bandwith=1)
