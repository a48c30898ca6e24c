"""Fit the Texas housing panel, print the summary and save the plot."""

from pathlib import Path

from fcqr import PanelFCQuantReg
from fcqr.datasets import load_texas_housing

model = PanelFCQuantReg.from_formula(
    "price_growth ~ lag(price_growth) + sales_growth",
    load_texas_housing(),
    entity="city",
    index="state_inventory",
    time="month",
)
results = model.fit(q=0.5)
print(results.summary())

picture = Path("build", "texas_coefficients.png")
picture.parent.mkdir(exist_ok=True)
results.plot_coefficients().savefig(picture, dpi=150)
print(f"\nThe coefficient curves are in {picture}")
