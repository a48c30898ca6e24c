"""Hansen's analysis of 565 firms, tests included, beside pyxthreg. Prints one line of JSON.

python benchmarks/speed_thresholds.py
"""

import contextlib
import json
import os
import sys
import warnings
from pathlib import Path
from timeit import repeat

import pandas as pd

from fcqr import PanelFCQuantReg, PanelFCReg

DRAWS = 300  # of pyxthreg's bootstrap, as in Hansen's paper


def ours(kind, firms):
    controls = "lag(q) + I(lag(q)**2) + I(lag(q)**3) + lag(q):lag(debt)"
    keys = {"entity": "firm", "time": "year", "index": "lag(debt)", "controls": controls}
    model = kind.from_formula("invest ~ lag(cash_flow)", firms, **keys)
    str(model.fit_thresholds(n_thresholds=2, min_share=0.01, direct="line").summary())


def theirs(firms):
    from pyxthreg import ThresholdPanel

    past = firms.groupby("firm")[["q", "cash_flow", "debt"]].shift()
    data = firms.assign(**past, q2=past.q**2, q3=past.q**3, qd=past.q * past.debt).dropna()
    columns = {"indep": ["q", "q2", "q3", "debt", "qd"], "rx": ["cash_flow"], "qx": "debt"}
    model = ThresholdPanel(data=data, dep="invest", **columns, entity_col="firm", time_col="year")
    with contextlib.redirect_stdout(sys.stderr):
        model.fit(thnum=2, trim=0.01, grid=400, bs=DRAWS)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    firms = pd.read_csv(Path(os.environ["FCQR_PANELS"], "hansen_invest.csv"))
    calls = {
        "mean": lambda: ours(PanelFCReg, firms),
        "median": lambda: ours(PanelFCQuantReg, firms),
        "pyxthreg": lambda: theirs(firms),
    }
    print(json.dumps({name: min(repeat(call, number=1, repeat=2)) for name, call in calls.items()}))
