import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def frame():
    """Six entities over twenty years, sorted by both."""
    rng = np.random.default_rng(0)
    n = 120
    return pd.DataFrame(
        {
            "id": np.repeat(list("abcdef"), 20),
            "t": np.tile(np.arange(1990, 2010), 6),
            "z": rng.random(n),
            "x": rng.normal(size=n),
            "w": rng.gamma(2.0, size=n),
            "g": rng.choice(["low", "mid", "top"], n),
            "k": rng.integers(1, 4, n),
            "y": rng.normal(size=n),
        }
    )
