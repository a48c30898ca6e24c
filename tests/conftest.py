"""Fixtures shared by the whole suite."""

import os
from pathlib import Path

import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def panels():
    """The directory of real panels that the project does not ship."""
    directory = os.environ.get("FCQR_PANELS")
    if not directory:
        pytest.skip("FCQR_PANELS is not set")
    return Path(directory)
