"""A call that a release accepted still binds to the same arguments and defaults."""

import json

import pytest
from public_names import RELEASED, interface


def still_binds(before, now):
    if before is None or now is None:
        return before is now
    star = before.index("*")
    return (
        len(now) >= star
        and all(new == old or new.startswith(f"{old}=") for old, new in zip(before[:star], now))
        and set(before[star + 1 :]) <= set(now)
        and all("=" in added for added in set(now) - set(before))
    )


def test_every_released_name_and_argument_remains():
    released, current = json.loads(RELEASED.read_text()), dict(interface())
    assert "fcqr.PanelFCQuantReg.fit" in released
    assert sorted(released.keys() - current.keys()) == []
    assert [path for path in released if not still_binds(released[path], current[path])] == []


@pytest.mark.parametrize(
    ("now", "binds"),
    [
        (["a", "b=1", "c=3", "*", "k=2", "m=4"], True),
        (["a", "b=1", "k=2", "*"], True),
        (["a=None", "b=1", "*", "k=2"], True),
        (["a", "c=3", "b=1", "*", "k=2"], False),
        (["a", "*", "b=1", "k=2"], False),
        (["a", "b=1", "*", "k=5"], False),
        (["a", "b=1", "*", "k=2", "m"], False),
        (None, False),
    ],
)
def test_only_optional_additions_are_allowed(now, binds):
    assert still_binds(["a", "b=1", "*", "k=2"], now) is binds
