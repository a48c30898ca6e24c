"""Seconds for each model's fit and summary, without an instrument and with one. Prints JSON."""

import json
import warnings
from timeit import repeat

from scorecard.instruments import endogenous

from fcqr import PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg, PanelGroupReg

DATA = endogenous(0, n=100, t=100, wave=0.5)


def seconds(kind, formula):
    keys = {"entity": "id", "time": "t"} | ({"index": "z"} if "FC" in kind.__name__ else {})
    return min(
        repeat(lambda: kind.from_formula(formula, DATA, **keys).fit().summary(), number=1, repeat=3)
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    kinds, formulas = (
        (PanelFCQuantReg, PanelFCReg, PanelGroupQuantReg, PanelGroupReg),
        ("x1", "[x1 ~ w]"),
    )
    print(json.dumps({k.__name__: [seconds(k, f"y ~ {f}") for f in formulas] for k in kinds}))
