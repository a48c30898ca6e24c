"""Set fcqr beside published results on real panels, read from the folder FCQR_PANELS.

Elasticities, projections and backtests come first, and then three published groupings.
For each it prints the coefficients in the published groups, with and without the jackknife, and
then how fcqr's own groups of the same count compare. The squared errors are those of the same
model, and bandwidth, fitted in each grouping.

    python benchmarks/published.py
"""

import os
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

from fcqr import PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg, PanelGroupReg
from fcqr.exceptions import FcqrWarning

SAVINGS = ["saving", "lagsaving", "cpi", "interest", "gdp"]
CO2_BANDWIDTH = 4.0  # years; about as flexible as the published splines


def savings(folder):
    """Su, Shi and Phillips (2016), with each variable standardised within its country."""
    data = pd.read_csv(folder / "savings.csv")
    by_country = data.groupby("code")[SAVINGS]
    data[SAVINGS] = by_country.transform(lambda v: (v - v.mean()) / v.std(ddof=0))
    formula = "saving ~ lagsaving + cpi + interest + gdp"
    return PanelGroupReg.from_formula(formula, data, entity="code", time="period"), "group_pls", {}


def democracy(folder):
    """Acemoglu, Naidu, Restrepo and Robinson (2019), as grouped by Huang, Wang and Zhou (2024)."""
    data = pd.read_csv(folder / "democracy.csv")
    formula = "lnPGDP ~ Democracy + ly1 + GroupTimeEffects"
    return PanelGroupReg.from_formula(formula, data, entity="country", time="year"), "group", {}


def co2(folder):
    """Haimerl, Smeekes and Wilms (2025)."""
    data = pd.read_csv(folder / "co2_intensity.csv")
    keys = {"entity": "country_code", "index": "year", "time": "year"}
    model = PanelFCReg.from_formula("intens ~ GroupTrend", data, **keys)
    return model, "group", {"pooled_bandwidth": CO2_BANDWIDTH}


def elasticities(folder):
    """Holly, Pesaran and Yamagata (2010): real house prices on real income, in 49 states."""
    data = pd.read_csv(folder / "us_real_house_prices.csv")
    for terms in ("", " + TimeEffects"):
        for factors in (0, 1, 2, 3, 4, "auto"):
            formula, keys = "np.log(price) ~ np.log(income)" + terms, {"entity": "state"}
            model = PanelGroupReg.from_formula(formula, data, **keys, time="year", factors=factors)
            results = model.fit(n_groups=1)
            found = results.average_effects().iloc[0]
            print(f"factors={factors}{terms}: {results.n_factors},", end=" ")
            print(f"{found.coef:.4f} ({found.std_err:.4f})")


def mean_groups(folder):
    """The means of the entities' own slopes, with the usual error and with the default's."""
    for name, formula, entity in (
        ("tobin_q", "ikn ~ qn", "cusip"),
        ("us_real_house_prices", "np.log(price) ~ np.log(income)", "state"),
    ):
        data = pd.read_csv(folder / f"{name}.csv")
        model = PanelGroupReg.from_formula(formula, data, entity=entity, time="year")
        usual, default = (
            model.fit(n_groups=1, cov_type=each).heterogeneity().iloc[0]
            for each in ("entity", "auto")
        )
        print(f"{name}: {usual['mean']:.4f} ({usual.std_err:.4f}; {default.std_err:.4f})")


def surplus(folder):
    """Machado and Santos Silva (2019): the effect of democracy on the budget surplus."""
    data = pd.read_csv(folder / "surplus.csv", parse_dates=["year"])
    formula = "spl ~ " + " + ".join(data.loc[:, "polity_gt":])
    model = PanelGroupQuantReg.from_formula(formula, data, entity="country", time="year")
    for options in ({}, {"dynamic": False}, {"dynamic": False, "entity_effects": "leave-out"}):
        found = model.fit(n_groups=1, **options).coef_frame([0.25, 0.5, 0.75])
        print(options, found.query("term == 'polity_gt'")[["at", "coef_bc", "std_err"]].round(2))


def investment(folder):
    """Hansen (1999): investment and cash flow, by debt."""
    controls = "lag(q) + I(lag(q)**2) + I(lag(q)**3) + lag(q):lag(debt)"
    keys = {"entity": "firm", "time": "year", "index": "lag(debt)", "controls": controls}
    data = pd.read_csv(folder / "hansen_invest.csv")
    model = PanelFCReg.from_formula("invest ~ lag(cash_flow)", data, **keys)
    print(model.fit_thresholds(2, min_share=0.01, direct="line", n_groups=1).summary())


def instrumented(folder):
    """Acemoglu, Johnson, Robinson and Yared (2008); and Abadie, Angrist and Imbens (2002)."""
    data = pd.read_csv(folder / "income_democracy.csv")
    data["y"] = data.fhpolrigaug.where(data["sample"] == 1)
    for instrument in ("lag(nsave, 2)", "lag(worldincome)"):
        formula = f"y ~ [lag(lrgdpch) ~ {instrument}] + TimeEffects"
        model = PanelGroupReg.from_formula(formula, data, entity="code", time="year")
        print(model.fit(n_groups=1, cov_type="entity").average_effects().round(4))
    data = pd.read_csv(folder / "jtpa.csv")
    others = " + ".join(data.columns.difference(["earnings", "treatment", "assignment"]))
    formula = f"earnings ~ [treatment ~ assignment] + {others}"
    results = PanelGroupQuantReg.from_formula(formula, data.assign(id=0), entity="id").fit()
    print(results.coef_frame([0.15, 0.25, 0.5, 0.75, 0.85]).query("term == 'treatment'").round())


def distress(folder):
    """Romer and Romer (2017): output after a rise of 7 in financial distress, by half-year."""
    lags = "+".join(f"lag({name}, {k})" for name in ("lngdp", "distress") for k in range(1, 5))
    data, keys = pd.read_csv(folder / "romer_romer.csv"), {"entity": "country", "time": "halfyear"}
    model = PanelGroupReg.from_formula(
        "lngdp ~ distress + TimeEffects", data, **keys, controls=lags
    )
    found = model.fit_horizons(range(11), n_groups=1).average_effects()
    print((7 * found[["coef", "coef_bc", "lower", "upper"]]).round(3))


def metropolitan_panel(folder):
    """Huang's areas, his groups, and the formula of each area's own controls."""
    wide, macro = (pd.read_csv(folder / f"glp_{n}.csv") for n in ("house_inflation_wide", "macro"))
    groups = pd.read_csv(folder / "glp_groups.csv").rename(columns={"msa": "area"})
    data = wide.melt("month", groups.area, "area", "inflation").merge(groups)
    data = data.merge(macro, left_on="month", right_on="date")
    data["month"] = pd.PeriodIndex(data.month.str.replace("M", "-"), freq="M")
    data["shock"] = data.shock.where(data.month.between("1991-01", "2005-12"))
    others = product(["frm30", "ip_growth", "loan_growth", "pce_inflation"], range(5))
    lags = [*others, *product(["ffr", "inflation"], range(1, 5))]
    return data, "+".join(f"C(area):lag({name}, {k})" for name, k in lags)


def metropolitan(folder):
    """Huang: house prices after a rise in the policy rate, in his three groups and in ours."""
    data, own = metropolitan_panel(folder)
    keys, horizons = {"entity": "area", "time": "month"}, [1, 6, 12, 18, 24]
    formula, common = "inflation ~ [ffr ~ shock]", own.replace("C(area):", "")
    model = PanelGroupReg.from_formula(formula, data, **keys, controls=own)
    for paths in (
        model.fit_horizons(horizons, "sum", groups="g3"),
        PanelGroupReg.from_formula(formula, data, **keys, controls=common).fit_horizons(
            horizons, "sum", n_groups=1
        ),
    ):
        print(paths.average_effects()[["coef", "std_err"]].unstack("horizon").round(3).to_string())
        print(paths[1].instrument_strength())
    for count in (None, 2, 3, 4):
        ours = model.fit_horizons(horizons, "sum", n_groups=count)[1]
        rand = ours.compare_groups(f"g{count or 3}")["adjusted_rand"]
        print(f"n_groups={count}: sizes {ours.group_sizes.tolist()}, adjusted Rand {rand:.2f}")


def quarterly(path):
    return pd.read_csv(path).assign(quarter=lambda data: pd.PeriodIndex(data.quarter, freq="Q"))


def growth_at_risk(folder):
    """Brownlees and Souza (2021): the 5% quantile of growth, refitted yearly."""
    data = quarterly(folder / "growth_at_risk.csv")
    keys = {"entity": "country", "time": "quarter", "index": "nfci"}
    change = data.groupby("country").growth.diff().abs()
    recent = change.groupby(data.country).transform(lambda v: v.ewm(halflife=8).mean())
    for formula in ("growth ~ lag(growth, 0)", "growth ~ lag(growth, 0) + const(volatility)"):
        model = PanelFCQuantReg.from_formula(formula, data.assign(volatility=recent), **keys)
        paths = model.fit_horizons([1, 4], q=0.05)
        print(formula, paths.backtest("1983Q4", step=4).scores.round(4), sep="\n")


def house_prices_at_risk(folder):
    """The loss over the linear rival's, by horizon, for several price-to-income gaps."""
    data = quarterly(folder / "us_state_house_prices.csv")
    data["last_year"] = data.groupby("state").hp.transform(lambda v: v.rolling(4).sum())
    ratio = (data.hp - data.inc).groupby(data.state).cumsum()
    norms = {
        "five-year mean": lambda v: v.rolling(20).mean(),
        "ten-year mean": lambda v: v.rolling(40, min_periods=20).mean(),
        "mean so far": lambda v: v.expanding().mean(),
    }
    for (name, norm), first in product(norms.items(), ("1975Q1", "1986Q1")):
        rows = data.assign(gap=ratio - ratio.groupby(data.state).transform(norm))
        keys = {"entity": "state", "time": "quarter", "index": "gap"}
        model = PanelFCQuantReg.from_formula("hp ~ last_year", rows[rows.quarter >= first], **keys)
        paths = model.fit_horizons(range(1, 9), "mean", q=0.05)
        losses = [each.backtest("2001Q1", step=4).scores.loss for each in paths.values()]
        print(f"{name}, from {first}:", *(f"{v['model'] / v['linear']:.3f}" for v in losses))


def main():
    warnings.simplefilter("ignore", FcqrWarning)
    projections = distress, metropolitan, growth_at_risk, house_prices_at_risk
    for report in (elasticities, mean_groups, surplus, investment, instrumented, *projections):
        report(Path(os.environ["FCQR_PANELS"]))
    for build in (savings, democracy, co2):
        model, column, options = build(Path(os.environ["FCQR_PANELS"]))
        theirs = model.fit(groups=column, **options)
        ours = model.fit(n_groups=theirs.n_groups, **options)
        print(f"\n{build.__name__}")
        if not options:
            print(theirs.average_effects()[["coef", "coef_bc", "std_err"]].round(6).to_string())
        errors = [np.nanmean(fit.resid**2) for fit in (ours, theirs)]
        print(
            f"sizes {ours.group_sizes.tolist()} against {theirs.group_sizes.tolist()}; "
            f"mean squared error {errors[0]:.4f} against {errors[1]:.4f} "
            f"(ratio {errors[0] / errors[1]:.3f}); "
            f"adjusted Rand {ours.compare_groups(column)['adjusted_rand']:.2f}"
        )


if __name__ == "__main__":
    main()
