"""A net as it was when it was read: to be read again with other cells, and to give its results."""

import copy
import json
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from ciflow.adapters.pandapower.elements.kinds import KINDS
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.pandapower.reader import UNMODELLED, read_net
from ciflow.adapters.pandapower.reading.assembly import Model
from ciflow.adapters.pandapower.reading.solution import Solution
from ciflow.adapters.pandapower.reading.table import Snapshot, Table
from ciflow.compiled.arrays import Array, Floats
from ciflow.errors import CaseError, held_warnings, warn
from ciflow.grid.admittance import Wiring
from ciflow.grid.labels import Elements
from ciflow.grid.origin import Cells, OperatingLimits, Origin, TapSteps

_KINDS = {kind.name: kind for kind in KINDS}
_TABLES = *_KINDS, *UNMODELLED, "trafo_characteristic_table", "shunt_characteristic_table"
_OTHER_ENTRIES = "sn_mva", "f_hz", "characteristic", "q_capability_characteristic"
_AFTER_OUTAGE = "max_loading_percent_nminus1"
_STARTS = "init_vm_pu", "init_va_degree"


class NetOrigin(Origin):
    """`net` has a Snapshot for each table. `model` is what they give with `options`."""

    def __init__(self, net: dict[str, Any], options: dict[str, Any], model: Model | None) -> None:
        self._net, self._options, self._model = net, options, model
        self._tap_steps: dict[int, TapSteps | None] = {}

    @classmethod
    def of(cls, net: Net, model: Model) -> Self:
        """For a model that has just been read from a net."""
        kept = {name: copy.copy(net[name]) for name in _OTHER_ENTRIES if name in net}
        for name in _TABLES:
            if (frame := net.get(name)) is not None and len(frame.index):
                kept[name] = Snapshot.of(frame)
        if (frame := net.get("controller")) is not None and len(frame.index):
            kept["idle_controllers"] = frame.index[frame["in_service"].to_numpy(bool)].tolist()
        # The net's results are not kept, but the voltages that they, or the options, gave.
        buses, node, options = model.network.buses, model.draft.nodes.node, model.draft.options
        options = options | {
            "init_vm_pu": buses.vm[node],
            "init_va_degree": np.degrees(buses.va[node]),
            "left_open": tuple(name for name in options["left_open"] if name not in _STARTS),
        }
        return cls(kept, options, model)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._net, self._options, None)

    @property
    def model(self) -> Model:
        if self._model is None:
            with held_warnings():
                self._model = self._read(self._net, None)[1]
        return self._model

    def loaded_with(self, option: str) -> object:
        return self._options.get(option, NotImplemented)

    def elements(self, grid: Any, table: str, column: str) -> Elements:
        if table not in _TABLES:
            raise CaseError(f"the power flow reads no table net.{table}")
        if table not in self._net:
            raise CaseError(f"there is a profile of {table}.{column}, but net.{table} has no rows")
        own = Table(table, self._net[table])
        return own.elements(np.arange(own.size))

    def column(self, table: str, column: str) -> Array | None:
        """One of the net's own, or None."""
        return self._net[table].columns.get(column) if table in self._net else None

    def values(self, grid: Any, table: str, column: str) -> Array:
        if (values := self.column(table, column)) is None:
            raise CaseError(f"net.{table} has no column {column}")
        is_numeric = values.dtype.kind != "b" and not any(isinstance(x, str | bool) for x in values)
        return Table(table, self._net[table]).optional(column) if is_numeric else values

    def coordinates(self, grid: Any) -> Floats | None:
        geo = self.column("bus", "geo")
        return None if geo is None else np.array([_point(text) for text in geo]).T

    def varied(self, grid: Any, cells: Sequence[Cells]) -> Any:
        net = self._with(cells)
        # After pickling, the model is read anew, and has another wiring than the grid.
        other, model = self._read(net, getattr(grid, "wiring", None) or self.model.network.wiring)
        return other.with_origin(type(self)(net, self._options, model))

    def check_effect(self, grid: Any, cells: Sequence[Cells]) -> None:
        net = self._with(cells)
        try:
            with held_warnings():
                self._read(net, self.model.network.wiring)
        except CaseError:  # The row will say so itself.
            return
        for table, column in ((each.table, each.column) for each in cells):
            if column not in net[table].read and self.column(table, column) is None:
                raise CaseError(
                    f"net.{table} has no column {column}, and the power flow reads none"
                )
            if column not in net[table].read or column == "name":
                warn(f"the profile of {table}.{column} has no effect with this net and its options")

    def limits(self, grid: Any, ratings: str) -> OperatingLimits:
        normal = super().limits(grid, ratings)
        most, band = normal.max_loading.copy(), normal.voltage.copy()
        if ratings == "auto":
            for branches in grid.labels.branch.tables:
                name = "trafo3w" if branches.kind.startswith("trafo3w") else branches.kind
                if self.column(name, _AFTER_OUTAGE) is not None and name != "switch":
                    own = Table(name, self._net[name]).optional(_AFTER_OUTAGE)
                    most[branches.position[own > 0]] = own[own > 0]
            buses = Table("bus", self._net["bus"])
            own = np.array([buses.optional(f"{end}_vm_nminus1_pu") for end in ("min", "max")])
            band = np.where(np.isnan(own), band, own)
        return OperatingLimits(max_loading=most, voltage=band)

    def ratings_mva(self, table: str) -> Floats:
        return Table(table, self._net[table]).optional("sn_mva")

    def idle_controllers(self) -> Sequence[object]:
        return list(self._net.get("idle_controllers", ()))

    def rated_switches(self) -> Elements | None:
        if "switch" not in self._net:
            return None
        table = Table("switch", self._net["switch"])
        rows = np.arange(table.size if (table.optional("in_ka") > 0).any() else 0)
        return Elements(kind="switch", ids=table.ids[rows], position=rows)

    def slack_cells(self, grid: Any, gen: int) -> Sequence[Cells]:
        (gens,) = (table for table in grid.labels.gen.tables if table.kind == "gen")
        rows = np.flatnonzero(gens.position == gen)
        return [Cells(table="gen", column="slack", rows=rows, values=np.ones(1))]

    def result_index(self, table: str, column: str) -> Any:
        name = table.removeprefix("res_")
        if name not in _KINDS:
            raise CaseError(f"runpp writes no table {table}")
        if (element := self.model.elements.get(name)) is None:
            return pd.Index([], np.int64)
        if column not in element.result_columns:
            raise CaseError(f"{table} has no {column}, but {', '.join(element.result_columns)}")
        return element.table.index

    def results(self, solved: Any, wanted: Sequence[tuple[str, str]]) -> list[Array]:
        elements, none = self.model.elements, np.empty((len(solved), 0))
        angles = any(column.startswith("va_") for _, column in wanted)
        with np.errstate(all="ignore"):
            solution = Solution(self.model.draft, solved, angles)
            owners = [
                (elements.get(table.removeprefix("res_")), column) for table, column in wanted
            ]
            return [each.result(solution, column) if each else none for each, column in owners]

    def tap_steps(self, branch: int) -> TapSteps | None:
        if branch not in self._tap_steps:
            self._tap_steps[branch] = None
            for name in {"trafo", "trafo3w"} & self.model.elements.keys():
                element: Any = self.model.elements[name]
                for row in np.flatnonzero(element.tap.tabled & (element.tap.side >= 0)).tolist():
                    if element.tapped_branches(row)[0] == branch:
                        self._tap_steps[branch] = self._steps_of(element, row)
        return self._tap_steps[branch]

    def _steps_of(self, element: Any, row: int) -> TapSteps:
        """The net is read at each step, since a table can change the impedances too."""
        position, ratio = element.tap.table_steps(self._net, row)
        branches, ports = np.array(element.tapped_branches(row)), []
        for step in position[:, None]:
            cells = Cells(table=element.name, column="tap_pos", rows=np.array([row]), values=step)
            with held_warnings():
                ports.append(self.varied(None, [cells]).two_ports[branches])
        return TapSteps(
            position=position,
            ratio=ratio,
            branches=branches,
            two_ports=np.array(ports),
            present=int(np.argmax(position == element.tap.position[row])),
        )

    def _with(self, cells: Sequence[Cells]) -> dict[str, Any]:
        net = dict(self._net)
        for each in cells:
            values = Table(each.table, net[each.table]).with_values(
                each.column, each.rows, each.values
            )
            net[each.table] = Snapshot(
                net[each.table].index, net[each.table].columns | {each.column: values}
            )
        return net

    def _read(self, net: dict[str, Any], wiring: Wiring | None) -> tuple[Any, Model]:
        """The grid, and the model."""
        model = read_net(net, self._options, whole=True, wiring=wiring)
        return model.network, model


def _point(geo_json: Any) -> tuple[float, float]:
    try:
        x, y, *_ = (json.loads(geo_json) if isinstance(geo_json, str) else geo_json)["coordinates"]
        return float(x), float(y)
    except (TypeError, ValueError, KeyError, IndexError):
        return np.nan, np.nan
