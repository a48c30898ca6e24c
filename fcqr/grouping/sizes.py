"""The fewest entities that a group may have."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

# Fewer than five entities are better named as outliers than called a group, unless the panel is
# so small that they are an eighth of it.
_FEWEST, _PARTS = 5, 8


@dataclass(frozen=True)
class Floor:
    """The option ``min_group_size``."""

    size: Literal["auto"] | int = "auto"

    def at(self, count: int, n_entities: int) -> int:
        """The fewest in each of ``count`` groups. ``"auto"`` always leaves room to choose."""
        if self.size == "auto":
            return max(1, min(_FEWEST, -(-n_entities // _PARTS), n_entities // (2 * count)))
        return min(self.size, n_entities // count)

    def scaled(self, share: float) -> Floor:
        """The floor in a sample of that ``share`` of the entities."""
        return self if self.size == "auto" else Floor(max(int(self.size * share), 1))

    def most_groups(self, n_entities: int) -> int:
        return n_entities if self.size == "auto" else max(1, n_entities // self.size)
