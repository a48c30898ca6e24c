"""Published estimators of a tail slope in short panels, beside fcqr's on the same draws.

Prints each one's root mean squared error at q = 0.9, on the scorecard's four kinds of short panel.

    python benchmarks/short_rivals.py [RUNS]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scorecard.short import KINDS, short
from statsmodels.regression.quantile_regression import QuantReg

from fcqr import PanelGroupQuantReg

Q = 0.9


def within(y, x):
    """The slope with entity effects, and the residuals, for tables of entities by periods."""
    y, x = (v - v.mean(axis=1, keepdims=True) for v in (y, x))
    slope = np.sum(x * y) / np.sum(x * x)
    return slope, y - slope * x


def canay(y, x):
    slope, resid = within(y, x)
    design = np.column_stack([np.ones(x.size), x.ravel()])
    return QuantReg((slope * x + resid).ravel(), design).fit(Q).params[1]


def moments(y, x):
    """Machado and Santos Silva's location and scale."""
    slope, resid = within(y, x)
    widening, left = within(np.abs(resid), x)
    return slope + widening * np.quantile(resid / (np.abs(resid) - left), Q)


def jackknifed(estimator):
    """Dhaene and Jochmans' half-panel jackknife."""

    def corrected(y, x):
        halves = map(estimator, np.array_split(y, 2, axis=1), np.array_split(x, 2, axis=1))
        return 2 * estimator(y, x) - np.mean(list(halves))

    return corrected


RIVALS = {"Canay": canay, "moments": moments}
RIVALS |= {f"{name}, jackknifed": jackknifed(each) for name, each in RIVALS.items()}


def errors(kind, t, seed):
    data = short(kind, [seed, t], t=t, q=Q)
    y, x = (data[name].to_numpy().reshape(-1, t) for name in ("y", "x1"))
    model = PanelGroupQuantReg.from_formula("y ~ x1", data, entity="id", time="t")
    ours = model.fit(groups="g").coef_frame(Q, intervals=False).coef.iloc[0]
    return pd.Series({"fcqr": ours} | {name: f(y, x) for name, f in RIVALS.items()}) - data.b[0]


def main(runs=100):
    warnings.simplefilter("ignore")
    squares = {
        (t, kind): sum(errors(kind, t, seed) ** 2 for seed in range(int(runs))) / int(runs)
        for t in (4, 8)
        for kind in KINDS
    }
    print(np.sqrt(pd.DataFrame(squares).T).round(2))


if __name__ == "__main__":
    main(*sys.argv[1:])
