"""Distances, the tree, the ratio criterion and the refined search."""

from fcqr.grouping.choose import find_groups, given_groups, improved
from fcqr.grouping.net import has_common_parts, net_panel
from fcqr.grouping.records import Grouping, Selection

__all__ = [
    "Grouping",
    "Selection",
    "find_groups",
    "given_groups",
    "has_common_parts",
    "improved",
    "net_panel",
]
