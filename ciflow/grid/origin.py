"""The source that a grid was read from, for all that only the source can tell."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Complexes, Floats, Ints
from ciflow.errors import CaseError
from ciflow.grid.elements import ISOLATED, Branches
from ciflow.grid.labels import Elements

# The kind of the units that a search for a margin adds to a grid.
NEW_UNITS = "new unit"


class Cells(NamedTuple):
    """New values for some rows of one column, in the source's own terms."""

    table: str
    column: str
    rows: Ints
    values: Array


class TapSteps(NamedTuple):
    """A tap changer that goes by a table, with its steps in the order of their `ratio`."""

    position: Floats
    ratio: Floats
    branches: Ints  # All that it changes, with the tapped one first.
    two_ports: Complexes  # [step, branch, corner]
    present: int  # The step that it stands at.


class OperatingLimits(NamedTuple):
    """The percent of its rating that each branch may carry, and [2, bus] the voltages' band.

    If a branch's limits allow different percentages, `scaled` has the ratings that `max_loading`
    is a percentage of.
    """

    max_loading: Floats
    voltage: Floats
    scaled: Branches | None = None


class Origin:
    """Each kind of source has its own. This one knows nothing but the grid."""

    keeps_q_limits = False  # Whether the source's own program does, unless told otherwise.
    program = ""  # Its name.
    chooses_slacks = False  # Whether the slacks are ciflow's choice, and so never lost for good.
    has_text_ids = False  # Whether an id may be any text, even one of digits.
    # The tables and columns of loads that it has other names for, beside p_mw and q_mvar.
    more_injections: frozenset[tuple[str, str]] = frozenset()
    outage_ratings = "auto"  # Those that the rows of outages are held to, unless told otherwise.

    def loaded_with(self, option: str) -> object:
        """The value that an option of `load` had; NotImplemented if it has no effect here."""
        return NotImplemented

    def elements(self, grid: Any, table: str, column: str) -> Elements:
        """The rows of a table, if a profile can change this column of it."""
        raise CaseError(f"this source takes no profile of {table}.{column}")

    def values(self, grid: Any, table: str, column: str) -> Array:
        """The source's own, in a column that `elements` has accepted."""
        raise NotImplementedError

    def varied(self, grid: Any, cells: Sequence[Cells]) -> Any:
        """The grid as it would be read from the source with these cells."""
        raise NotImplementedError

    def check_effect(self, grid: Any, cells: Sequence[Cells]) -> None:
        """Refuse, or warn of, cells that the grid would not follow."""

    def result_index(self, table: str, column: str) -> Any:
        """The index of one of the source's own result tables, if it has this column."""
        raise CaseError(f"the table {table} is for pandapower nets")

    def results(self, solved: Any, wanted: Sequence[tuple[str, str]]) -> list[Array]:
        """These columns of those tables, each as [row of `solved`, element]."""
        raise NotImplementedError

    def limits(self, grid: Any, ratings: str) -> OperatingLimits:
        """Those that hold after an outage. "A" are the normal ones, and "auto" the source's own."""
        if ratings not in ("A", "auto"):
            raise CaseError(f'this source has no ratings "{ratings}"; it takes "auto" or "A"')
        return OperatingLimits(grid.branches.max_loading, grid.voltage_limits)

    def ratings_mva(self, table: str) -> Floats:
        """Those of the inverters in a table, in the order of its rows; NaN for none."""
        raise CaseError(f"this source has no ratings in {table}")

    def coordinates(self, grid: Any) -> Floats | None:
        """[x or y, bus] for a map; NaN where a bus has none."""
        return None

    def idle_controllers(self) -> Sequence[object]:
        """The ids of the source's own controllers that act only in its own program's loop."""
        return ()

    def rated_switches(self) -> Elements | None:
        """The rows of res_switch, or none if none has a rating; None without such a table."""
        return None

    def slack_cells(self, grid: Any, gen: int) -> Sequence[Cells]:
        """What makes a unit a slack, if the source cannot be read without one."""
        return ()

    def main_parts(self, grid: Any, root: Ints) -> Bools:
        """The buses that "auto" gives a new slack. `root` is the first bus of each one's part."""
        is_usable = grid.buses.kind != ISOLATED
        return np.asarray(2 * np.bincount(root)[root] > is_usable.sum())

    def unfit_slacks(self) -> Bools | None:
        """The units that become a slack only if no other can, whatever their size."""
        return None

    def tap_steps(self, branch: int) -> TapSteps | None:
        """None unless the tap at this branch goes by a table."""
        return None

    def kind_of(self, id_: object) -> str | None:
        """Of the element with this id, where no two elements have the same."""
        return None

    def outage_of(self, grid: Any, kind: str, id_: Any) -> Any:
        """The Outage of one element; None leaves that to the rules for nets and cases."""
        return None

    def completed(self, grid: Any, outage: Any) -> Any:
        """An Outage with all that follows from it."""
        return outage

    def split_buses(self) -> Ints | None:
        """[row of the source, bus]: the parts that a change has split off the source's buses."""
        return None
