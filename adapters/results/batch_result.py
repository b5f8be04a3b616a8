"""The solutions of many rows, in the source's own rows, ids and units."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ciflow.adapters.results import balanced_tables
from ciflow.adapters.results.derivatives.gradient import GivenProfile, gradient_of
from ciflow.adapters.results.gathering import Gathered
from ciflow.adapters.results.layout import Layout
from ciflow.adapters.results.memory import refuse_unless_it_fits
from ciflow.adapters.results.result import SETTING_COLUMNS, setting_cells
from ciflow.adapters.results.tables import CONVERTER_POWERS, unit_keys
from ciflow.adapters.results.violations import violation_table
from ciflow.compiled.arrays import Array, Bools, Complexes, Floats
from ciflow.errors import CaseError
from ciflow.grid.network import Network
from ciflow.statuses import SOLVED, STATUS_NAMES
from ciflow.studies.limits import NORMAL, Violations
from ciflow.studies.outcomes import Outcomes, outcomes_of
from ciflow.studies.solutions import Solutions
from ciflow.studies.study import Study


class BatchResult:
    """A row for each step or outage. A row that failed is NaN throughout.

    All but the voltages is worked out when it is first read.

    Attributes:
        labels: for each row, the profile's index or the outage's name.
        rows: these rows' numbers in the whole study, of which a streamed result is one chunk.
    """

    _layouts: Mapping[str, Layout] = balanced_tables.BALANCED_TABLES

    def __init__(
        self,
        study: Study,
        solutions: Solutions,
        rows: range,
        labels: Sequence[Any],
        is_series: bool,
        profiles: Sequence[GivenProfile],
    ) -> None:
        self._study, self._solutions, self._grid = study, solutions, study.grid
        self._is_series, self._profiles = is_series, profiles
        self.rows, self.labels = rows, labels

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"<BatchResult: {self.converged.sum()} of {len(self)} rows solved>"

    def table(self, name: str, column: str) -> Any:
        """One column of a result table, as a DataFrame with a row for each of the `labels`.

        Args:
            name: a table of `Result`, such as "bus", "gen", "branch" or "controls"; for a net also
                one that `runpp` writes, such as "res_line", or in three phases "res_line_3ph".
            column: any of that table's, such as "i_ka". Its name gives its unit.

        Returns:
            A column for each element, named as in that table's index.
        """
        import pandas as pd

        if name in ("controls", "res_control"):
            return self._settings(column)
        (found,) = self._tables([(name, column)])
        return pd.DataFrame(
            found.values(self.converged), pd.Index(self.labels), found.index, copy=False
        )

    def gradient(self, weights: Mapping[Any, Any]) -> dict[Any, Any]:
        """The gradient of a weighted sum of results, by every profile of this series.

        Args:
            weights: by result, as `sensitivities` names them, the weight of each [step, element]:
                an array that broadcasts to that, or a DataFrame with the ids of some elements.
                With the weights 2 * (vm - measured), it is the gradient of the squared error.

        Returns:
            For each profile, by its keyword or its (table, column), an array or DataFrame of the
            same shape: the sum's change for each MW, Mvar, pu or tap position. A step that failed
            has NaN. Profiles without a derivative, such as a switch's, are left out.
        """
        if not isinstance(self._grid, Network):
            raise NotImplementedError("gradient is for balanced grids, not for three phases")
        return gradient_of(self._study, self._solutions, self._profiles, self.labels, weights)

    @cached_property
    def voltage(self) -> Complexes:
        """Complex pu, [row, bus]; NaN at a de-energised bus."""
        if part := self._solutions.only_part:
            return self._in_source_order(self._grid, part.chunk.voltage)
        blank = np.full((len(self), self._study.solver.width), np.nan, np.complex128)
        voltage = self._in_source_order(self._grid, blank)
        for part, grid in self._study.grids(self._solutions):
            voltage[part.at] = self._in_source_order(grid, part.chunk.voltage)
        return voltage

    @property
    def nodes(self) -> Any:
        """In three phases, the pandas index that names the columns of `voltage`."""
        raise AttributeError("nodes is for a series in three phases")

    @property
    def unbalance_percent(self) -> Floats:
        """In three phases, the negative sequence over the positive, [row, bus]."""
        raise AttributeError("unbalance_percent is for a series in three phases")

    @cached_property
    def vm_dc_pu(self) -> Floats:
        """[row, DC bus]; NaN at a de-energised bus."""
        return np.asarray(self.table("bus_dc", "vm_pu"))

    @cached_property
    def vsc(self) -> Any:
        """What the converters take, each a table [row, converter], as `vsc["p_dc_mw"]`."""
        import pandas as pd

        return pd.concat({name: self.table("vsc", name) for name in CONVERTER_POWERS}, axis=1)

    @cached_property
    def temperature_degree_celsius(self) -> Floats:
        """[row, branch]; NaN but for the lines under TDPF."""
        return self._by_branch("temperatures", balanced_tables.temperatures, absent=np.nan)

    @cached_property
    def converged(self) -> Bools:
        """For each row, whether it has a solution."""
        converged: Bools = self._solutions.status == SOLVED
        return converged

    @cached_property
    def status(self) -> Array:
        """solved, split (buses are cut off), no solution, low voltage, no slack or undecided."""
        return np.asarray(np.array(STATUS_NAMES)[self._outcomes.status])

    @cached_property
    def solved_share(self) -> Floats:
        """How far a row without a solution got: the share of the way from the grid as it is.

        It is 1 in a solved row, and NaN in one that failed for another cause than a collapse.
        """
        return self._solutions.solved_share

    @cached_property
    def load_lost_mw(self) -> Floats:
        """For each row, the MW of load that its outage leaves without supply, sgens aside."""
        return self._outcomes.load_lost_mw

    @cached_property
    def new_slacks(self) -> list[tuple[Any, ...]]:
        """For each row, the units that `new_slack` has made slacks, as `Result.gen` names them."""
        units = self._outcomes.new_slacks
        return [unit_keys(self._grid, units[k]) if k in units else () for k in range(len(self))]

    @cached_property
    def _outcomes(self) -> Outcomes:
        return outcomes_of(self._study, self._solutions)

    @cached_property
    def branches(self) -> Any:
        """The pandas index that names the columns of the flows and loadings."""
        found = self._branch_room(absent=0.0)
        for _, grid in self._study.grids(self._solutions):
            found.columns_of(grid)
        return found.index

    @property
    def s_from_mva(self) -> Complexes:
        """MW + j Mvar into each branch at its from end, [row, branch]."""
        return self._flows[0]

    @property
    def s_to_mva(self) -> Complexes:
        """MW + j Mvar into each branch at its to end, [row, branch]."""
        return self._flows[1]

    @cached_property
    def loading_percent(self) -> Floats:
        """[row, branch]; NaN for a branch without a rating."""
        return self._by_branch("loadings", lambda states: states.loadings(), absent=0.0)

    @cached_property
    def violations(self) -> Any:
        """Overloads and voltages outside their limits, the worst first.

        The columns are row, label, kind, element, index, value, limit and excess_percent; for
        outages also base_value, that of the intact grid.
        A bus without limits is held to 0.9 and 1.1 pu.
        """
        import pandas as pd

        study, ratings, found = self._study, self._study.options.ratings or NORMAL, []
        loadings = vars(self).get("loading_percent") if self._solutions.only_part else None
        for rows, values, limits in study.monitored(self._solutions, ratings, loadings):
            if study.options.monitoring:
                limits.compare(values, study.intact_values[None], self.load_lost_mw[rows])
            own = limits.violations(values, limits.band())
            found.append(own._replace(row=rows[own.row]))
        whole = Violations.joined(found)
        if not self._is_series:
            base = study.limits(ratings).as_reference(study.intact_values[None])[0]
            whole = whole._replace(base_value=base[whole.monitored])
        table = violation_table(study.limits(ratings), whole, with_base=not self._is_series)
        table.insert(1, "label", pd.Index(self.labels)[table["row"]])
        table["row"] += self.rows.start
        return table

    @cached_property
    def controls(self) -> Any:
        """The columns of `Result.controls`, each a table [row, control], as `controls["value"]`.

        Controls are numbered in the order given, and the grid's own devices follow. A row that
        failed, and a control that an outage leaves idle, have NaN.
        """
        import pandas as pd

        columns = self._setting_columns
        keys = sorted(key for key in columns if key[0] not in ("control", "unit", "target"))
        table = pd.DataFrame({k: columns[key] for k, key in enumerate(keys)}, range(len(self)))
        levels = [[name for name, _ in keys], [control for _, control in keys]]
        table.columns = pd.MultiIndex.from_arrays(levels, names=(None, "control"))
        return table.set_axis(pd.Index(self.labels))

    @cached_property
    def _setting_columns(self) -> dict[tuple[str, int], dict[int, object]]:
        """By the column's name and the control, the value in each row."""
        columns: dict[tuple[str, int], dict[int, object]] = {}
        for part in self._solutions.parts:
            for row, controlled in part.chunk.controlled.items():
                for k, setting in enumerate(controlled.each_setting()):
                    for name, cell in setting_cells(setting).items():
                        columns.setdefault((name, k), {})[int(part.at[row])] = cell
        return columns

    def _settings(self, column: str) -> Any:
        import pandas as pd

        known = self._setting_columns
        names = dict.fromkeys((*SETTING_COLUMNS, *(name for name, _ in known)))
        if column not in names:
            raise CaseError(f"the controls have no {column}, but {', '.join(names)}")
        own = {k: known.get((column, k), {}) for k in sorted({k for _, k in known})}
        return pd.DataFrame(own, range(len(self))).set_axis(pd.Index(self.labels))

    def _tables(self, wanted: Sequence[tuple[str, str]]) -> list[Gathered]:
        """Several columns in one pass, of the source's own result tables or of one of ours."""
        origin, layout = self._grid.origin, self._layouts.get(wanted[0][0])
        if layout is None and not wanted[0][0].startswith("res_"):
            known = ", ".join((*self._layouts, "controls"))
            raise CaseError(
                f"there is no table {wanted[0][0]}, but {known}, and a net's res_ tables"
            )
        found = []
        for name, column in wanted:
            index = layout.index_of(self._grid) if layout else origin.result_index(name, column)
            self._refuse_unless_it_fits(f"{name}.{column}", 8 * len(index))
            index_of = layout.index_of if layout else partial(_fixed, index)
            found.append(Gathered(len(self), self._grid, index_of, size=len(index)))
        for at, grid, states in self._study.states(self._solutions):
            made = layout.select(states, wanted) if layout else grid.origin.results(states, wanted)
            for whole, values in zip(found, made, strict=True):
                whole.put(at, grid, values)
        return found

    @cached_property
    def _flows(self) -> tuple[Complexes, Complexes]:
        self._refuse_unless_it_fits("flows", 32 * len(self._grid.labels.branch.position))
        s_from, s_to = self._branch_room(absent=0.0), self._branch_room(absent=0.0)
        for at, grid, states in self._study.states(self._solutions):
            mva = states.flows_mva()
            s_from.put(at, grid, mva[0])
            s_to.put(at, grid, mva[1])
        return s_from.values(self.converged, complex), s_to.values(self.converged, complex)

    def _by_branch(self, what: str, make: Callable[[Any], Floats], absent: float) -> Floats:
        self._refuse_unless_it_fits(what, 8 * len(self._grid.labels.branch.position))
        whole = self._branch_room(absent)
        for at, grid, states in self._study.states(self._solutions):
            whole.put(at, grid, make(states))
        return whole.values(self.converged)

    def _branch_room(self, absent: float) -> Gathered:
        size = len(self._grid.labels.branch.position)
        return Gathered(len(self), self._grid, self._layouts["branch"].index_of, absent, size)

    def _refuse_unless_it_fits(self, what: str, row_bytes: int) -> None:
        refuse_unless_it_fits(what, len(self), row_bytes, self._is_series)

    def _in_source_order(self, grid: Any, voltage: Complexes) -> Complexes:
        own: Complexes = grid.labels.bus.gather(voltage, np.nan)
        return own


def _fixed(index: Any, _: object) -> Any:
    return index
