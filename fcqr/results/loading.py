"""Results from a saved file."""

from __future__ import annotations

import os

from fcqr.results.files import storage
from fcqr.results.grouped import PanelResults, restored
from fcqr.results.quantiles import MultiQuantileResults


def load(path: str | os.PathLike[str]) -> PanelResults | MultiQuantileResults:
    """Read results that ``save`` wrote, in this release or an earlier one.

    The file holds arrays and JSON, and neither loading nor predicting runs code from it.

    Raises
    ------
    fcqr.exceptions.FileFormatError
        If the file is damaged, is not a results file, or needs a newer release.
    """
    content, estimates = storage.read(path)
    results = restored(estimates)
    return MultiQuantileResults(results) if content == "quantiles" else results[0]
