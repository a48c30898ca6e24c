"""Write this release's example files, and the values that later releases must read from them.

Run it once for each new format version. Files already here are never replaced.
"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import fcqr
from fcqr.datasets import simulate
from fcqr.files.archive import VERSION

FOLDER = Path(__file__).parent / f"v{VERSION}"


def panel():
    data = simulate(1, n_entities=10, n_periods=40, seed=5).data
    number, period = pd.factorize(data["entity"])[0], pd.factorize(data["time"])[0]
    return data.assign(
        entity=[f"firm {i}" for i in number],
        quarter=pd.period_range("2000Q1", periods=40, freq="Q").astype(str)[period],
        sector=np.where(number < 6, "R&D", "Café"),
        season=np.where(period % 2, "odd", "even"),
        size=1 + number % 3 + period / 40,
        x1=data["x1"].mask(np.arange(len(data)) == 50),
    )


def fits(data):
    keys = {"entity": "entity", "time": "quarter"}
    formula = "y ~ center(x1) + lag(x2) + C(season)"
    indexed = fcqr.PanelFCQuantReg.from_formula(formula, data, index="z", **keys)
    plain = fcqr.PanelFCQuantReg.from_formula("y ~ x1 + x2", data, index="z", **keys)
    dated = fcqr.PanelFCReg.from_formula("y ~ x1 + x2", data, index="quarter", **keys)
    linear = fcqr.PanelGroupQuantReg.from_formula("y ~ x1 + x2", data, **keys)
    formula = "y ~ x1 + const(lag(y)) + TimeEffects"
    full = fcqr.PanelFCQuantReg.from_formula(
        formula, data, index="z", controls="x2", weights="size", **keys
    )
    factored = fcqr.PanelFCReg.from_formula("y ~ x1 + x2", data, index="z", factors=1, **keys)
    slopes = fcqr.PanelGroupReg.from_formula("y ~ x1 + x2 + GroupTimeEffects", data, **keys)
    absorbing = fcqr.PanelFCQuantReg.from_formula(
        "y ~ x1",
        data,
        index="z",
        controls="C(entity):x2 + size:C(quarter) + C(entity):C(season)",
        **keys,
    )
    return {
        "absorbed": absorbing.fit(0.47, n_groups=2),
        "factors": factored.fit(n_groups=2),
        "effects": full.fit(0.47, groups="sector"),
        "slopes": slopes.fit(n_groups=2),
        "quantile": indexed.fit(0.47, n_groups=2),
        "levels": plain.fit_quantiles([0.27, 0.73], method="paper", n_groups=2),
        "mean": dated.fit(groups="sector", cov_type="clustered"),
        "linear": linear.fit(trim=0.2, n_groups=2),
    }


def values(results, new):
    level = {"q": 0.33} if isinstance(results.model, fcqr.PanelGroupQuantReg) else {}
    curves = results.coef_frame()
    slopes = isinstance(results.model, fcqr.PanelGroupReg)
    return {
        "q": results.q,
        "groups": results.groups.to_dict(),
        "pooled_bandwidth": results.pooled_bandwidth.tolist(),
        "prsquared": results.prsquared,
        "at": [] if slopes else curves["at"].astype(str).tolist(),
        "curves": curves[["coef", "coef_bc", "std_err", "lower", "upper"]].to_dict("list"),
        "uniform_upper": results.coef_frame(uniform=True)["upper"].tolist(),
        "averages": results.average_effects().to_dict("list"),
        "constancy": {} if slopes else results.test_constancy().to_dict("list"),
        "controls": results.controls.to_dict("list"),
        "time_effects": results.time_effects.to_numpy().tolist(),
        "resid": results.resid[:60].tolist(),
        "predict_options": level,
        "predicted": results.predict(new, **level).tolist(),
    }


def save_forecasts(data):
    """Horizons and a backtest, in a folder of their own with their tables."""
    (folder := FOLDER / "forecasts").mkdir()
    keys = {"entity": "entity", "time": "quarter", "index": "z"}
    model = fcqr.PanelFCQuantReg.from_formula("y ~ x1 + x2", data, **keys)
    paths = model.fit_horizons([0, 2], "change", q=[0.27, 0.73], n_groups=2)
    backtest = paths[2].backtest("2007Q1", step=6)
    paths.save(folder / "horizons.fcqr")
    backtest.save(folder / "backtest.fcqr")
    paths.average_effects().to_csv(folder / "horizons.csv")
    backtest.forecasts.to_csv(folder / "backtest.csv")


def studies(data):
    """Fits of the further kinds, each with the names of its own tables."""

    def model(formula, rows=data):
        keys = {"entity": "entity", "time": "quarter", "index": "z"}
        return fcqr.PanelFCQuantReg.from_formula(formula, rows, **keys)

    draw = np.random.default_rng(0).standard_normal((2, len(data)))
    data = data.assign(w=data.x1 + draw[0], v=data.x1 + draw[1])
    stepped = data.assign(y=draw[0] + 2 * data.x1 * (data.z > 0.5))
    short = simulate(1, n_entities=80, n_periods=5, seed=5).data.rename(columns={"time": "quarter"})
    effects = ["coef_frame", "average_effects", "resid"]
    return {
        "thresholds": (
            model("y ~ x1", stepped).fit_thresholds(0.47, n_groups=1),
            ["thresholds", "threshold_tests", "coef_frame", "resid"],
        ),
        "instruments": (
            model("y ~ x2 + [x1 ~ w + v]", data).fit(0.47, n_groups=1),
            [*effects, "instrument_strength", "test_overidentification"],
        ),
        "indices": (model("y ~ x1 + vary(x2, w)", data).fit(0.47, n_groups=2), effects),
        "short": (model("y ~ x1", short).fit(0.73, entity_effects="leave-out"), effects),
        "backtests": (
            model("y ~ x1").fit_horizons([1, 2], q=0.47, n_groups=1).backtest("2007Q1", step=6),
            ["forecasts"],
        ),
    }


def save_studies(data):
    """Those, in a folder of their own with the numbers of their tables."""
    (folder := FOLDER / "studies").mkdir()
    for name, (results, tables) in studies(data).items():
        results.save(folder / f"{name}.fcqr")
        found = {each: getattr(results, each) for each in tables}
        found = {k: pd.DataFrame(v() if callable(v) else v) for k, v in found.items()}
        found = {k: v.select_dtypes(float).to_numpy().tolist() for k, v in found.items()}
        (folder / f"{name}.json").write_text(json.dumps(found) + "\n")


if __name__ == "__main__":
    FOLDER.mkdir()
    data = panel()
    new = data.iloc[10:30].assign(x1=0.5, z=np.linspace(0.3, 0.68, 20), entity="firm 7")
    new.to_csv(FOLDER / "new_rows.csv", index=False)
    for name, fit in fits(data).items():
        fit.save(FOLDER / f"{name}.fcqr")
        expected = [values(each, new) for each in (fit.values() if name == "levels" else [fit])]
        (FOLDER / f"{name}.json").write_text(json.dumps(expected) + "\n")
    save_forecasts(data)
    save_studies(data)
