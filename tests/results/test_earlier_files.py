"""Files that earlier releases wrote. If one fails, mend the reader; never remake the file.

Errors and tests are checked only where the file stores them, so retuning inference cannot
break these. Predictions are solved anew, at the stored groups and bandwidths.
"""

import json
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fcqr
from fcqr.files.archive import VERSION

SAVED = Path(__file__).parent / "saved"
FILES = [
    (version, path.stem)
    for version in range(1, VERSION + 1)
    for path in sorted((SAVED / f"v{version}").glob("*.fcqr")) or [Path("missing")]
]


def close(actual, expected, tolerance=1e-8):
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance)


@pytest.mark.filterwarnings("ignore::fcqr.exceptions.InferenceWarning")
@pytest.mark.parametrize(("version", "name"), FILES)
def test_an_earlier_file_shows_what_was_published(version, name):
    folder = SAVED / f"v{version}"
    loaded = fcqr.load(folder / f"{name}.fcqr")
    new = pd.read_csv(folder / "new_rows.csv")
    published = json.loads((folder / f"{name}.json").read_text())
    fits = loaded.values() if isinstance(loaded, Mapping) else [loaded]
    for results, expected in zip(fits, published, strict=True):
        assert results.q == expected["q"]
        assert results.groups.to_dict() == expected["groups"]
        close(results.pooled_bandwidth, expected["pooled_bandwidth"])
        close(results.prsquared, expected["prsquared"])
        close(results.resid[:60], expected["resid"])
        close(results.coef_frame(uniform=True)["upper"], expected["uniform_upper"])
        assert list(map(str, results.coef_frame().get("at", []))) == expected["at"]
        tables = {
            "curves": results.coef_frame,
            "averages": results.average_effects,
            "constancy": results.test_constancy,
            "controls": partial(getattr, results, "controls"),
        }
        for key, table in tables.items():
            for column, values in expected.get(key, {}).items():
                close(table()[column], values)
        close(results.time_effects.to_numpy().ravel(), np.ravel(expected.get("time_effects", [])))
        close(results.predict(new, **expected["predict_options"]), expected["predicted"], 1e-5)
        assert repr(expected["averages"]["std_err"][0]) in loaded.summary().as_csv()
    assert loaded.plot_coefficients().axes[0].lines


@pytest.mark.parametrize("version", range(3, VERSION + 1))
def test_earlier_horizons_and_backtests_show_what_was_published(version):
    folder = SAVED / f"v{version}" / "forecasts"
    paths, backtest = (fcqr.load(folder / f"{name}.fcqr") for name in ("horizons", "backtest"))
    for name, table in {
        "horizons": paths.average_effects(),
        "backtest": backtest.forecasts,
    }.items():
        numbers = table.select_dtypes(float)
        close(numbers, pd.read_csv(folder / f"{name}.csv")[numbers.columns])
    assert len(paths.forecast()) == 10 * 2 * 2 and str(backtest.forecasts["time"][0]) == "2007Q1"


@pytest.mark.filterwarnings("ignore::fcqr.exceptions.InferenceWarning")
@pytest.mark.parametrize("version", range(4, VERSION + 1))
@pytest.mark.parametrize("name", ["thresholds", "instruments", "indices", "short", "backtests"])
def test_earlier_studies_show_what_was_published(version, name):
    folder = SAVED / f"v{version}" / "studies"
    loaded = fcqr.load(folder / f"{name}.fcqr")
    for key, expected in json.loads((folder / f"{name}.json").read_text()).items():
        found = getattr(loaded, key)
        numbers = pd.DataFrame(found() if callable(found) else found).select_dtypes(float)
        assert numbers.size
        close(numbers, expected)
    assert loaded.summary().tables


def test_new_intervals_take_the_covariance_that_the_file_reports():
    """Today's default would cluster this panel, which gives a wider t interval."""
    loaded = fcqr.load(SAVED / "v2" / "quantile.fcqr")
    new = loaded.coef_frame(at=[loaded.coef_frame()["at"].median() + 1e-3])
    assert loaded.cov_type == "robust"
    close((new["upper"] - new["lower"]) / (2 * new["std_err"]), 1.959964, 1e-6)


def test_saved_flat_slopes_stay_flat_and_solve_their_own_problem():
    loaded = fcqr.load(SAVED / "v3" / "mean.fcqr")
    group = loaded.group_sizes.index[0]
    slopes = loaded.params.loc[group]
    assert (slopes.nunique() == 1).all()
    problem = loaded.cvxpy_problem(slopes.index[5], group=group)
    problem.solve()
    close(problem.var_dict["coef"].value, slopes.iloc[0], 1e-5)
