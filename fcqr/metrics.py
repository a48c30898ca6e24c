"""How well estimated groups and curves agree with true ones.

The measures of agreement take one label per entity. Labels may be of any type, and only
the partition that they make matters. Two Series are matched by their index, and two
mappings by their keys; anything else is matched by position.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from fcqr._typing import Floats, Ints
from fcqr.exceptions import DataError

__all__ = ["adjusted_rand", "nmi", "purity", "rmse"]

Labels = ArrayLike | Mapping[Hashable, Any]


def nmi(estimated: Labels, true: Labels) -> float:
    """Normalised mutual information of two groupings.

    Parameters
    ----------
    estimated, true : array_like, Series or mapping
        One group label per entity.

    Returns
    -------
    float
        ``2 I / (H(estimated) + H(true))``: 1 for the same partition, 0 for independent ones.
    """
    rows, columns, counts = _overlaps(estimated, true)
    if len(counts) == rows.max() + 1 == columns.max() + 1:
        return 1.0
    apart = _entropy(np.bincount(rows, counts)) + _entropy(np.bincount(columns, counts))
    return max(0.0, 2 * (apart - _entropy(counts)) / apart)


def purity(estimated: Labels, true: Labels) -> float:
    """Share of entities that belong to the commonest true group of their estimated group.

    Purity falls when true groups are merged. The inverse purity,
    ``purity(true, estimated)``, falls when they are split.

    Parameters
    ----------
    estimated, true : array_like, Series or mapping
        One group label per entity.

    Returns
    -------
    float
    """
    rows, _, counts = _overlaps(estimated, true)
    largest = np.zeros(rows.max() + 1)
    np.maximum.at(largest, rows, counts)
    return float(largest.sum() / counts.sum())


def adjusted_rand(estimated: Labels, true: Labels) -> float:
    """Hubert and Arabie's adjusted Rand index of two groupings.

    Parameters
    ----------
    estimated, true : array_like, Series or mapping
        One group label per entity.

    Returns
    -------
    float
        1 for the same partition, and 0 on average for unrelated ones.
    """
    rows, columns, counts = _overlaps(estimated, true)
    both = _pairs(counts)
    first, second = _pairs(np.bincount(rows, counts)), _pairs(np.bincount(columns, counts))
    if both == first == second:
        return 1.0
    expected = first * second / _pairs(counts.sum(keepdims=True))
    return (both - expected) / ((first + second) / 2 - expected)


def rmse(estimated: ArrayLike, true: ArrayLike) -> float:
    """The paper's root mean squared error of coefficient curves.

    For each entity, the root of the mean over points of the squared Euclidean error;
    then the mean over entities.

    Parameters
    ----------
    estimated, true : array_like
        Coefficients of shape ``(entities, points, terms)``, or ``(points, terms)`` for
        one entity.

    Returns
    -------
    float
    """
    first, second = np.asarray(estimated, dtype=float), np.asarray(true, dtype=float)
    if first.shape != second.shape or first.ndim not in (2, 3) or not first.size:
        raise DataError(
            f"The curves have shapes {first.shape} and {second.shape}. Give two arrays of "
            "the same shape, (entities, points, terms) or (points, terms)."
        )
    return float(np.sqrt(((first - second) ** 2).sum(axis=-1).mean(axis=-1)).mean())


def _overlaps(estimated: Labels, true: Labels) -> tuple[Ints, Ints, Floats]:
    """The cells of the contingency table that are not empty: row, column and count."""
    first, second = _as_series(estimated), _as_series(true)
    keyed = all(isinstance(labels, (pd.Series, Mapping)) for labels in (estimated, true))
    if keyed and not first.index.equals(second.index):
        unmatched = first.index.symmetric_difference(second.index, sort=False)
        if len(unmatched) or not (first.index.is_unique and second.index.is_unique):
            detail = f"only one has {list(unmatched[:5])}" if len(unmatched) else "some repeat"
            raise DataError(f"The groupings must label the same entities once each, but {detail}.")
        second = second.reindex(first.index)
    if len(first) != len(second) or not len(first):
        raise DataError(
            f"The groupings have {len(first)} and {len(second)} labels. "
            "Give one label per entity in each."
        )
    codes = np.array([pd.factorize(first)[0], pd.factorize(second)[0]])
    if (codes < 0).any():
        missing = list(first.index[(codes < 0).any(axis=0)][:5])
        raise DataError(f"Group labels are missing at {missing}. Label or drop those entities.")
    (rows, columns), counts = np.unique(codes, axis=1, return_counts=True)
    return rows, columns, counts.astype(float)


def _as_series(labels: Any) -> pd.Series:
    if not pd.api.types.is_list_like(labels, allow_sets=False) or getattr(labels, "ndim", 1) != 1:
        raise DataError("A grouping is a sequence, Series or mapping with one label per entity.")
    return pd.Series(labels)


def _entropy(counts: NDArray[Any]) -> float:
    shares = counts / counts.sum()
    return float(-shares @ np.log(shares))


def _pairs(counts: NDArray[Any]) -> float:
    return float(counts @ (counts - 1) / 2)
