"""Labels that could be read two ways, and advice that works when it is followed."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from fcqr import PanelFCQuantReg, PanelGroupQuantReg, PanelGroupReg
from fcqr.exceptions import DataError, FcqrWarning, InferenceWarning

KEYS = {"entity": "id", "time": "t"}


def panel(n=12, t=20):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.tile(range(n), t), "t": np.repeat(range(t), n)})
    data[["x", "e", "z"]] = rng.normal(size=(n * t, 3))
    return data.eval("y = x + e + t % 3")


@pytest.mark.parametrize(
    "keep",
    [lambda g: g.drop(100), lambda g: g.iloc[:40], lambda g: g.sample(frac=0.7, random_state=0)],
)
def test_labels_by_row_need_not_have_every_row(keep):
    data = panel().eval("id = id + 1").eval("g = id % 2")
    results = PanelGroupReg.from_formula("y ~ x", data, **KEYS).fit(groups=keep(data.g))
    assert results.groups.to_dict() == {k: k % 2 for k in range(1, 13)}


def test_labels_that_fit_rows_and_entities_alike_are_by_entity_with_a_warning():
    data = panel().eval("id = 11 - id")
    model, labels = PanelGroupReg.from_formula("y ~ x", data, **KEYS), pd.Series([0, 1] * 6)
    with pytest.warns(FcqrWarning, match="rows or entities"):
        assert model.fit(groups=labels).groups.tolist() == labels.tolist()
    assert model.fit(groups=labels.rename_axis("id")).groups.tolist() == labels.tolist()


@pytest.mark.parametrize("slip", ["\uff21\uff56\uff4f\uff4e", "**Avon**", "AVON.", "see note"])
def test_a_stray_label_is_named_even_if_a_lag_drops_its_row(slip):
    data = panel(4)
    data["id"] = np.array(["Avon", "Brent", "Corby", "Derby"], dtype=object)[data.id]
    data.loc[28, "id"] = slip
    with pytest.warns(FcqrWarning, match="for 'Avon'"):
        PanelGroupReg.from_formula("y ~ lag(x)", data, **KEYS)


def test_a_polars_enum_keeps_its_order_without_pyarrow(monkeypatch):
    polars, order = pytest.importorskip("polars"), ["low", "mid", "high"]
    data = panel().assign(size=lambda d: np.array(order)[d.index % 5 % 3])
    table = polars.DataFrame(data.to_dict("list")).cast({"size": polars.Enum(order)})

    def missing(*args, **keywords):
        raise ImportError

    monkeypatch.setattr(polars.DataFrame, "to_pandas", missing)
    model = PanelGroupReg.from_formula("y ~ C(size)", table, **KEYS)
    assert model.exog_names == ["C(size)[T.mid]", "C(size)[T.high]"]


@pytest.mark.parametrize("kind", ["TimeEffects", "GroupTimeEffects"])
def test_time_effects_that_no_entity_links_are_not_compared(kind):
    data = panel().query("(id < 6) == (t < 10)").eval("y = y + 10 * (t >= 10)")
    results = PanelGroupReg.from_formula(f"y ~ x + {kind}", data, **KEYS).fit(n_groups=1)
    with pytest.warns(InferenceWarning, match="start at 0, 10"):
        effects = results.time_effects.iloc[:, 0]
    assert [effects[:10].mean(), effects[10:].mean()] == pytest.approx([0, 0], abs=1e-8)


def advised(formula, data):
    with pytest.raises(DataError) as error:
        PanelGroupReg.from_formula(f"y ~ {formula} + TimeEffects", data, **KEYS)
    term = re.search(r"(I\(1 .*\)\)\)|C\(np.where.*Treatment\(r\)\))", str(error.value))[1]
    term = term.replace(" r)", " 4)").replace("(r)", "(4)")
    model = PanelGroupReg.from_formula(f"y ~ {term} + TimeEffects", data, **KEYS)
    return model.fit(n_groups=1).average().params.to_numpy()


@pytest.mark.parametrize(("formula", "kind"), [("treated:post", bool), ("treated * post", int)])
def test_the_advice_gives_the_difference_in_differences(formula, kind):
    data = panel().assign(treated=lambda d: d.id < 6, post=lambda d: d.t >= 10)
    expected = smf.ols("y ~ I(1 * (treated & post)) + C(id) + C(t)", data).fit().params.iloc[-1]
    data = data.astype({"treated": kind, "post": kind})
    assert advised(formula, data) == pytest.approx([expected])


@pytest.mark.parametrize("formula", ["treated:C(t, Treatment(4))", "C(t) * treated"])
def test_the_advice_gives_the_event_study(formula):
    data = panel(t=8).eval("treated = 1 * (id < 6)")
    gaps = data.pivot_table("y", "t", "treated").diff(axis=1)[1]
    assert advised(formula, data) == pytest.approx((gaps - gaps[4]).drop(4).to_numpy())


@pytest.mark.parametrize("model", [PanelGroupReg, PanelGroupQuantReg])
def test_a_control_group_is_not_told_to_drop_out(model):
    data = panel(20, 50).eval("law = 1.0 * ((id < 10) & (t >= 15))")
    with warnings.catch_warnings():
        warnings.simplefilter("error", FcqrWarning)
        results = model.from_formula("y ~ law + TimeEffects", data, **KEYS).fit()
    assert "Drop them" not in str(results.summary())


@pytest.mark.parametrize("cluster", ["t", ["id", "t"]])
def test_clustering_by_period_is_sent_to_cov_type(cluster):
    model = PanelFCQuantReg.from_formula("y ~ x", panel(), index="z", **KEYS)
    with pytest.raises(DataError, match="cov_type='two-way'"):
        model.fit(cluster=cluster)
    with pytest.raises(DataError, match="cov_type='two-way'"):
        model.fit_quantiles(shared_groups=True, cluster=cluster)


@pytest.mark.filterwarnings("ignore::fcqr.exceptions.FcqrWarning")
def test_spread_weights_are_blamed_for_what_they_cost():
    data = panel(20, 30).assign(w=lambda d: np.exp(4 * d.x.sample(frac=1, random_state=0).values))
    model = PanelFCQuantReg.from_formula("y ~ x", data, index="z", weights="w", **KEYS)
    results = model.fit(n_groups=1, entity_effects="varying", pooled_bandwidth=1.0)
    with pytest.warns(InferenceWarning, match="the weights"):
        results.average_effects()
