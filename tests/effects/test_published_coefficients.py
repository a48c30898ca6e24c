"""Least squares in published groups. The expected values come from regressions with dummies."""

import pandas as pd
from numpy.testing import assert_allclose

from fcqr import PanelGroupReg


def test_savings_in_the_groups_of_su_shi_and_phillips(panels):
    data = pd.read_csv(panels / "savings.csv")
    columns = ["saving", "lagsaving", "cpi", "interest", "gdp"]
    data[columns] = data.groupby("code")[columns].transform(
        lambda v: (v - v.mean()) / v.std(ddof=0)
    )
    formula = "saving ~ lagsaving + cpi + interest + gdp"
    model = PanelGroupReg.from_formula(formula, data, entity="code", time="period")
    results = model.fit(groups="group_pls")
    expected = [[0.5488, -0.1528, -0.1053, 0.2786], [0.5836, 0.2556, 0.1255, 0.0932]]
    assert_allclose(results.params, expected, atol=5e-5, rtol=0)
    lagged = results.average_effects()["coef_bc"].xs("lagsaving", level="term")
    assert_allclose(lagged, [0.6952, 0.6939], atol=0.02)


def test_democracy_with_year_effects_for_each_group(panels):
    data = pd.read_csv(panels / "democracy.csv")
    formula = "lnPGDP ~ Democracy + ly1 + GroupTimeEffects"
    model = PanelGroupReg.from_formula(formula, data, entity="country", time="year")
    expected = [[2.736715, 0.980172], [-0.697209, 0.946145]]
    assert_allclose(model.fit(groups="group").params, expected, atol=5e-7, rtol=0)
