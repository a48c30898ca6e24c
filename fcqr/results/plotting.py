"""The plotting methods of results. matplotlib is imported when the first one is called."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from fcqr.estimates.domain import DomainView
from fcqr.estimates.fitted import Estimates
from fcqr.fitting.requirements import refuse_with_instruments
from fcqr.options import check_fraction

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def drawings(domain: DomainView) -> Any:
    """The module that draws the domain's coefficients, as curves or as points."""
    return import_module(f"fcqr.reports.plots.{domain.drawings}")


class Plots:
    """Figures of one fit. A group has the same colour in all of them."""

    _estimates: Estimates

    def plot_coefficients(
        self,
        alpha: float = 0.05,
        uniform: bool = False,
        *,
        terms: Any = None,
        groups: Any = None,
        at: Any = None,
        sharey: bool = True,
        figsize: tuple[float, float] | None = None,
    ) -> Figure:
        """Plot the curves and their intervals, with a row per term and a column per group.

        :class:`~fcqr.PanelGroupReg` has no curves, and gets a point for each group and term.

        Parameters
        ----------
        alpha, uniform
            As for :meth:`coef_frame`.
        at
            The ends of the axis as a tuple ``(low, high)``, or a list of the points to draw.
            The default leaves out thin tails of the index, and says so below the figure.
        terms, groups
            One name or a list, to show only those.
        sharey
            Give all panels of a term one vertical scale.
        figsize
            Width and height in inches.

        Examples
        --------
        >>> figure = results.plot_coefficients(terms="x1", uniform=True)
        >>> figure.savefig("curves.pdf")
        """
        alpha = check_fraction("alpha", alpha, example=0.05)
        return drawings(self._estimates.domain).coefficients(
            self._estimates, alpha, uniform, terms, groups, at, sharey, figsize
        )

    def plot_direct_effect(
        self,
        at: Any = None,
        reference: Any = None,
        alpha: float = 0.05,
        *,
        groups: Any = None,
        figsize: tuple[float, float] | None = None,
    ) -> Figure:
        """Plot :meth:`direct_effect`. The other arguments are :meth:`plot_coefficients`'s."""
        from fcqr.reports.plots.direct import along_index

        alpha = check_fraction("alpha", alpha, example=0.05)
        return along_index([self._estimates], at, reference, alpha, groups, figsize)

    def plot_preliminary(
        self, *, terms: Any = None, groups: Any = None, figsize: tuple[float, float] | None = None
    ) -> Figure:
        """Plot the entities' own curves behind their group's curve.

        The layout and arguments are those of :meth:`plot_coefficients`. A panel draws
        at most 150 entities, evenly spaced in the order of their labels.
        """
        refuse_with_instruments(self._estimates.fit.data, "Each entity's own curves")
        return drawings(self._estimates.domain).preliminary(self._estimates, terms, groups, figsize)

    def plot_fitted(
        self, entities: Any = None, *, q: Any = None, figsize: tuple[float, float] | None = None
    ) -> Figure:
        """Plot the fitted quantile or mean over the data, with a panel for each entity.

        Rows are laid out by time, or by the index if the model has no ``time``.

        Parameters
        ----------
        entities
            One label or a list. The default is six with long series, from each group in turn.
        q
            For :class:`~fcqr.PanelGroupQuantReg` only: one level or a list. The default is
            the quartiles.
        figsize
            Width and height in inches.
        """
        from fcqr.reports.plots.fitted import fitted, lines_of

        return fitted(self._estimates, entities, lines_of(self._estimates, q), True, figsize)

    def plot_selection(self, *, figsize: tuple[float, float] | None = None) -> Figure:
        """Plot each column of ``selection`` against the number of groups."""
        from fcqr.reports.plots.choices import selection

        return selection(self._estimates, figsize)

    def plot_dendrogram(self, *, figsize: tuple[float, float] | None = None) -> Figure:
        """Plot the complete-linkage tree, above a strip that shows each entity's final group.

        The refined method moves entities after cutting the tree, so its groups need
        not be whole branches.
        """
        from fcqr.reports.plots.tree import dendrogram

        return dendrogram(self._estimates, figsize)

    def plot_bandwidth(self, *, figsize: tuple[float, float] | None = None) -> Figure:
        """Plot the cross-validated loss behind each bandwidth that the fit chose."""
        from fcqr.reports.plots.choices import bandwidths

        tree = self._estimates.evidence.tree()
        first = self._estimates.preliminary().bandwidth if tree and len(tree.leaves) else None
        return bandwidths(self._estimates.domain, first, self._estimates, figsize)

    def plot_map(
        self, shapes: Any, key: str | None = None, *, figsize: tuple[float, float] | None = None
    ) -> Figure:
        """Map the groups. This needs geopandas, which the ``maps`` extra installs.

        Entities with no shape are named in a warning. Shapes with no entity are grey.

        Parameters
        ----------
        shapes
            A GeoDataFrame, or the path of a GeoJSON or other file that geopandas reads.
        key
            The column or index level of ``shapes`` that holds the entity labels. The
            default is the name of the fit's entity column.
        figsize
            Width and height in inches.
        """
        from fcqr.reports.plots.maps import group_maps

        return group_maps([self._estimates], shapes, key, figsize)
