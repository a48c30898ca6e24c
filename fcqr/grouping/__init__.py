"""Distances, the tree, the ratio criterion and the refined search."""

from fcqr.grouping.choose import find_groups, given_groups
from fcqr.grouping.records import Grouping, Selection

__all__ = ["Grouping", "Selection", "find_groups", "given_groups"]
