"""Fit the Texas housing panel, print the summary and save the plot."""

from pathlib import Path

import numpy as np

from fcqr import PanelFCQuantReg
from fcqr.datasets import load_texas_housing

data = load_texas_housing()
data["market_size"] = np.log10(data.groupby("city")["sales"].shift(12))
model = PanelFCQuantReg.from_formula(
    "price_growth ~ lag(price_growth) + sales_growth",
    data,
    entity="city",
    index="market_size",
    time="month",
)
results = model.fit(q=0.5)
print(results.summary())

picture = Path("build", "texas_coefficients.png")
picture.parent.mkdir(exist_ok=True)
results.plot_coefficients().savefig(picture, dpi=150)
print(f"\nThe coefficient curves are in {picture}")
