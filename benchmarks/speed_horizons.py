"""Horizons and a backtest, each beside one fit. Prints one line of JSON.

python benchmarks/speed_horizons.py PANEL REPEATS
"""

import json
import os
import sys
import warnings
from pathlib import Path
from timeit import repeat

from published import quarterly
from speed_fit import model_maker

from fcqr import PanelFCQuantReg
from fcqr.exceptions import FcqrWarning


def growth_model():
    data = quarterly(Path(os.environ["FCQR_PANELS"], "growth_at_risk.csv"))
    keys = {"entity": "country", "time": "quarter", "index": "nfci"}
    return PanelFCQuantReg.from_formula("growth ~ lag(growth, 0)", data, **keys)


def main(panel, repeats):
    def seconds(*calls):
        return [min(repeat(call, number=1, repeat=1 + int(repeats))) for call in calls]

    warnings.simplefilter("ignore", FcqrWarning)
    make, levels = model_maker(panel), [0.1, 0.5, 0.9]
    report = {
        "Nine horizons at three levels": seconds(
            lambda: str(make().fit_horizons(range(9), q=levels).summary()),
            lambda: str(make().fit().summary()),
        )
    }
    if panel == "uk":
        fitted = growth_model().fit_horizons([1], q=0.05)[1]
        report["A backtest with 30 origins"] = seconds(
            lambda: str(fitted.backtest("1986Q4", step=4).summary()),
            lambda: str(growth_model().fit_horizons([1], q=0.05)[1].summary()),
        )
    print(json.dumps(report))


if __name__ == "__main__":
    main(*sys.argv[1:])
