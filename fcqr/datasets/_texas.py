"""Monthly housing sales in 46 Texas markets."""

from __future__ import annotations

from importlib.resources import files

import numpy as np
import pandas as pd

_GROWTH = {"price_growth": "price", "sales_growth": "sales", "listings_growth": "listings"}


def load_texas_housing() -> pd.DataFrame:
    """Load housing sales in 46 Texas markets over 187 months, January 2000 to July 2015.

    The model ``price_growth ~ lag(price_growth) + sales_growth``, with ``entity="city"``,
    ``time="month"`` and ``index="state_inventory"``, asks how persistent price growth is, and
    how it moves with sales, as the state's market goes from tight to slack. Growth over
    twelve months removes the seasons but makes neighbouring months overlap, so the errors
    persist.

    Returns
    -------
    DataFrame
        8,602 rows. Values that the source lacks are NaN, as are the last four columns in
        the first year.

        ===================  ===========================================================
        ``city``             the area of a multiple listing service
        ``month``            a monthly period
        ``sales``            homes sold
        ``volume``           their total value, in dollars
        ``price``            their median price, in dollars
        ``listings``         homes on offer
        ``inventory``        months needed to sell those at the current pace
        ``price_growth``     100 times the change in log ``price`` over twelve months
        ``sales_growth``     the same for ``sales``
        ``listings_growth``  the same for ``listings``
        ``state_inventory``  the median ``inventory`` over cities, twelve months earlier
        ===================  ===========================================================

    Notes
    -----
    The data come from the Real Estate Center at Texas A&M University, as published in
    ggplot2's ``txhousing``.
    """
    with files(__package__).joinpath("texas_housing.csv.gz").open("rb") as stream:
        data = pd.read_csv(stream, compression="gzip")
    data["month"] = pd.to_datetime(data["month"], format="%Y-%m").dt.to_period("M")
    # Every city has a row for every month, in order, so twelve rows back is a year back.
    city = data["city"]
    for name, level in _GROWTH.items():
        data[name] = 100 * np.log(data[level].where(data[level] > 0)).groupby(city).diff(12)
    statewide = data.groupby("month")["inventory"].transform("median")
    data["state_inventory"] = statewide.groupby(city).shift(12).round(2)
    return data
