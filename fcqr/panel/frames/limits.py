"""The size limits, each checked before the memory that it guards is taken."""

from __future__ import annotations

from fcqr.exceptions import MemoryWarning, SizeLimitError
from fcqr.memory import most_memory
from fcqr.runtime import warn

MAX_ENTITIES = 200_000
MAX_TREE_ENTITIES = 20_000
MAX_ROWS = 20_000_000
MAX_COLUMNS = 50
MAX_CONTROLS = 500  # they are fitted once, together, at a cost that grows with their square
MAX_CELLS = 100_000_000
# Doubles at the peak of a fit and its summary: for each row, for each of its terms and controls,
# and for each entity.
_PER_ROW, _PER_TERM, _PER_CONTROL, _PER_ENTITY = 40, 25, 6, 500
_TO_BUILD = 30  # for each row


def fit_needs(rows: int, entities: int = 0, terms: int = 2, controls: int = 0) -> int:
    """Roughly the doubles that a fit and its summary take."""
    return rows * (_PER_ROW + _PER_TERM * terms + _PER_CONTROL * controls) + _PER_ENTITY * entities


def check_memory(doubles: int) -> None:
    """Warn if a fit that takes so many would not have room."""
    if 8 * doubles > (most := most_memory()):
        warn(
            f"A fit of this panel needs about {_memory(doubles)} of memory, and this process can "
            f"have {_memory(int(most) // 8)}. It may swap or be killed. Fit a sample of the "
            "entities, use fewer terms, or move to a larger machine.",
            MemoryWarning,
        )


def check_rows(rows: int) -> None:
    """Refuse too many rows."""
    if rows > MAX_ROWS:
        raise SizeLimitError(
            f"The panel has {rows:,} rows, and the limit is {MAX_ROWS:,}. A fit would need "
            f"about {_memory(fit_needs(rows))} of memory. Use fewer entities or longer periods."
        )
    if 8 * _TO_BUILD * rows > most_memory():  # the fit's own warning would come too late
        check_memory(fit_needs(rows))


def check_entities(entities: int, name: object, counted: bool = True) -> None:
    """Refuse too many entities. Unless all were ``counted``, there may be more."""
    if entities > MAX_ENTITIES:
        raise SizeLimitError(
            f"{name!r} has {'' if counted else 'at least '}{entities:,} entities, and the limit "
            f"is {MAX_ENTITIES:,}. With 50 rows each, a fit would need about "
            f"{_memory(fit_needs(50 * entities, entities))} of memory. Check that entity= names "
            "the right column, or fit a sample of the entities."
        )


def check_tree(entities: int) -> None:
    """Refuse too many entities for the paper's method."""
    if entities > MAX_TREE_ENTITIES:
        # Linkage copies the N (N - 1) / 2 distances.
        raise SizeLimitError(
            f'The panel has {entities:,} entities, and the limit of method="paper" is '
            f"{MAX_TREE_ENTITIES:,}. Its tree of all the distances would need "
            f'{_memory(entities**2)} of memory. Use the default, method="refined", which needs '
            "no tree."
        )


def check_columns(columns: int, rows: int, source: str, controls: bool = False) -> None:
    """Refuse regressors, or ``controls``, that are too many or too large as a whole."""
    need = f"The design alone would need {_memory(rows * columns)} of memory."
    if controls and columns > MAX_CONTROLS:
        raise SizeLimitError(
            f"{source} would make {columns:,} columns of controls, and the limit is "
            f"{MAX_CONTROLS}. {need} Use fewer terms or merge categories. Entity effects are in "
            "the model already."
        )
    if columns > MAX_COLUMNS and not controls:
        raise SizeLimitError(
            f"{source} would make {columns:,} design columns, and the limit is {MAX_COLUMNS}. "
            f"{need} Each column gets a curve for every entity, so use fewer terms or merge "
            "categories. Entity effects are in the model already."
        )
    if rows * columns > MAX_CELLS:
        raise SizeLimitError(
            f"{source} would make {rows:,} rows x {columns} design columns, and the limit is "
            f"{MAX_CELLS:,} cells. {need} Use fewer terms or rows."
        )


def _memory(doubles: int) -> str:
    size = 8 * min(doubles, 10**30)
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{max(size / 1e6, 0.1):,.1f} MB"
