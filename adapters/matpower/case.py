"""A PYPOWER or MATPOWER case dict as a Network."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ciflow.adapters.matpower import columns as c
from ciflow.adapters.matpower.dcline import with_dcline_gens
from ciflow.adapters.matpower.origin import CaseOrigin, percent_of_first, slack_shares
from ciflow.compiled.arrays import Floats, Ints
from ciflow.errors import CaseError, warn
from ciflow.grid.checks import refuse
from ciflow.grid.elements import (
    ISOLATED,
    MOVES_ANGLE,
    MOVES_RATIO,
    PQ,
    PV,
    SLACK,
    Branches,
    Buses,
    Generators,
)
from ciflow.grid.labels import Elements, Labels, Rows
from ciflow.grid.network import Network

_REQUIRED_COLUMNS = {"bus": c.VA + 1, "gen": c.GEN_STATUS + 1, "branch": c.BR_STATUS + 1}
# Tables of MATPOWER's extensions, MatACDC and PowerModels.
_OTHER_PHYSICS = re.compile(
    r"(bus|conv|converter|branch|line|gen|load)dc|dc(bus|conv|converter|branch|gen|load)"
    r"|switch(es)?|storage|(bus|line|xfmr|load|gen|shunt)3p|buslink|vsc|svc|ssc|tcsc|sssc|pst",
    re.IGNORECASE,
)


def case_network(case: Mapping[str, Any], dclines: bool = False) -> Network:
    """With `dclines`, each DC line is a pair of generators, as in MATPOWER's toggle_dcline."""
    base = _base_mva(case)
    bus, gen, branch = (matrix(case, name) for name in ("bus", "gen", "branch"))
    if not len(bus):
        raise CaseError("the case has no buses")
    _warn_of_other_tables(case)
    gen_rows, origin = Rows.numbered("gen", len(gen)), CaseOrigin()
    if case.get("dcline") is not None and np.size(case["dcline"]):
        if dclines:
            bus, gen, gen_rows = with_dcline_gens(bus, gen, case["dcline"])
        else:
            origin.ignores_dclines = True
            warn("the case's dcline table is ignored; pass dclines=True (--dclines) to model it")
    numbers = _BusNumbers(bus[:, c.BUS_I])
    names = case.get("bus_name")
    names = names if isinstance(names, list | tuple | np.ndarray) else ()
    bus_table = Elements(
        kind="bus",
        ids=numbers.ids,
        position=np.arange(len(bus)),
        names=list(names) if len(names) == len(bus) else None,
    )
    labels = Labels(
        bus=Rows((bus_table,), "bus"), branch=Rows.numbered("branch", len(branch)), gen=gen_rows
    )
    gen_bus = numbers.find(gen[:, c.GEN_BUS], labels.gen)
    kind = with_a_slack(_kinds(bus, labels.bus), gen_bus[gen[:, c.GEN_STATUS] > 0], labels.bus)
    buses = _buses(bus, base, kind)
    from_bus, to_bus = (numbers.find(branch[:, end], labels.branch) for end in (c.F_BUS, c.T_BUS))
    # A ratio of 0 marks a line, though files also give it to trafos at their nominal ratio.
    is_trafo = (branch[:, c.TAP] != 0) | (buses.base_kv[from_bus] != buses.base_kv[to_bus])
    changer = (is_trafo | (branch[:, c.SHIFT] != 0)) * (MOVES_RATIO | MOVES_ANGLE)
    branches = Branches(from_bus, to_bus, changer=changer, **_branch_columns(branch, base))
    gens = _generators(gen, base, gen_bus, buses.kind)
    origin.other_ratings = percent_of_first(branch[:, c.RATE_A : c.RATE_A + 3].T)
    origin.zone = column(bus, c.ZONE, 1.0)
    limits = np.array((column(bus, c.VMIN, 0.0), column(bus, c.VMAX, np.inf)))
    return Network(
        base_mva=base,
        buses=buses,
        branches=branches,
        gens=gens,
        labels=labels,
        voltage_limits=limits,
        matpower_rules=True,
        origin=origin,
    )


def _warn_of_other_tables(case: Mapping[str, Any]) -> None:
    names = [k for k in case if isinstance(k, str) and _OTHER_PHYSICS.fullmatch(k.replace("_", ""))]
    tables = {name: case[name] for name in names if case[name] is not None}
    if filled := ", ".join(name for name, table in tables.items() if np.array(table, object).size):
        warn(f"the case's {filled} would change the flow, but ciflow has no model, and ignores it")


def with_a_slack(kind: Ints, supplied: Ints, rows: Rows) -> Ints:
    """As in MATPOWER, the first PV bus stands in if no slack is among the `supplied` buses."""
    candidates = np.sort(supplied[kind[supplied] == PV])
    if len(candidates) and not (kind[supplied] == SLACK).any():
        idle = [f"{rows.describe(int(k))}" for k in np.flatnonzero(kind == SLACK)[:1]]
        cause = (
            f"the slack {idle[0]} has no generator in service" if idle else "there is no slack bus"
        )
        warn(f"{cause}; the first PV bus, {rows.describe(int(candidates[0]))}, takes that role")
        kind[candidates[0]] = SLACK
    return kind


def matrix(case: Mapping[str, Any], name: str) -> Floats:
    """One of the three tables, as floats with at least the columns that a power flow reads."""
    if name not in case:
        raise CaseError(f"the case has no {name!r} table")
    try:
        table = np.atleast_2d(np.asarray(case[name]))
        table = (table.real if table.dtype.kind == "c" else table).astype(np.float64, copy=False)
    except (TypeError, ValueError):
        raise CaseError(
            f"the case's {name!r} is not a matrix of numbers{_odd_cell(case[name])}"
        ) from None
    needed = _REQUIRED_COLUMNS[name]
    if not table.size:
        return np.empty((0, 21 if name == "gen" else 13))
    if table.ndim != 2 or table.shape[1] < needed:
        raise CaseError(f"the case's {name!r} has shape {table.shape}; it needs {needed} columns")
    return table


def _odd_cell(table: Any) -> str:
    cells = np.array(table, object)
    for (row, place), cell in np.ndenumerate(cells if cells.ndim == 2 else np.empty((0, 0))):
        try:
            float(cell)
        except (TypeError, ValueError):
            return f": row {row}, column {place} (both from 0) has {cell!r}"
    return ""


def _base_mva(case: Mapping[str, Any]) -> float:
    try:
        base = float(np.asarray(case["baseMVA"], float).item())
    except (KeyError, TypeError, ValueError):
        raise CaseError("the case needs one number as 'baseMVA'") from None
    if not 0 < base < np.inf:
        raise CaseError(f"the case's baseMVA is {base}; it must be above 0")
    return base


def column(table: Floats, index: int, default: float) -> Floats:
    """A copy of an optional column, with `default` where it is missing or NaN."""
    if table.shape[1] <= index:
        return np.full(len(table), default)
    return np.where(np.isnan(table[:, index]), default, table[:, index])


def _complex_column(table: Floats, real: int, imaginary: int, scale: float = 1.0) -> Any:
    values = np.empty(len(table), np.complex128)
    values.real, values.imag = table[:, real] * scale, table[:, imaginary] * scale
    return values


class _BusNumbers:
    def __init__(self, numbers: Floats) -> None:
        whole = (np.abs(numbers) < 2**53) & (numbers == np.floor(numbers))
        refuse(~whole, lambda row: f"bus row {row}", "its number is not a whole number")
        self.ids = numbers.astype(np.int64)
        self._order = np.argsort(numbers, kind="stable")
        self._sorted = numbers[self._order]
        for k in np.flatnonzero(self._sorted[1:] == self._sorted[:-1])[:1]:
            first, second = self._order[k : k + 2]
            raise CaseError(
                f"bus rows {first} and {second} have the duplicate number {self.ids[first]}"
            )
        self._table: Ints | None = None
        if self._sorted[0] >= 0 and self._sorted[-1] < 100 * len(numbers):
            # A direct table is several times faster than a search, where it is small enough.
            self._table = np.zeros(int(self._sorted[-1]) + 1, np.int64)
            self._table[self.ids] = np.arange(len(numbers))

    def find(self, numbers: Floats, rows: Rows) -> Ints:
        if self._table is None:
            found = self._order.take(np.searchsorted(self._sorted, numbers), mode="clip")
        else:
            with np.errstate(invalid="ignore"):
                found = self._table.take(numbers.astype(np.int64), mode="clip")
        for row in np.flatnonzero(self.ids[found] != numbers)[:1].tolist():
            raise CaseError(
                f"{rows.describe(row)} is connected to bus {numbers[row]:.15g}, which is missing"
            )
        return found


def _kinds(bus: Floats, rows: Rows) -> Ints:
    kind = bus[:, c.BUS_TYPE]
    known = (kind >= PQ) & (kind <= ISOLATED) & (kind == np.floor(kind))
    refuse(~known, lambda row: str(rows.describe(row)), "its type is not 1, 2, 3 or 4")
    return kind.astype(np.int64)


def _buses(bus: Floats, base: float, kind: Ints) -> Buses:
    return Buses(
        kind=kind,
        load=_complex_column(bus, c.PD, c.QD, 1 / base),
        zip_load=np.empty((0, 2), np.complex128),
        shunt=_complex_column(bus, c.GS, c.BS, 1 / base),
        vm=bus[:, c.VM].copy(),
        va=np.radians(bus[:, c.VA]),
        base_kv=column(bus, c.BASE_KV, 0.0),
        area=bus[:, c.BUS_AREA].copy(),
        slack_weight=np.zeros(len(bus)),
    )


def _branch_columns(branch: Floats, base: float) -> dict[str, Any]:
    charging = np.zeros((2, len(branch)), np.complex128)
    charging.imag = branch[:, c.BR_B] / 2
    rating = np.where(branch[:, c.RATE_A] > 0, branch[:, c.RATE_A] / base, np.inf)
    refuse(np.isnan(branch[:, c.BR_STATUS]), "branch {}".format, "its status is NaN")
    return {
        "impedance": np.tile(_complex_column(branch, c.BR_R, c.BR_X), (2, 1)),
        "charging": charging,
        "ratio": np.where(branch[:, c.TAP] == 0, 1.0, branch[:, c.TAP]),
        "shift": np.radians(branch[:, c.SHIFT]),
        "in_service": branch[:, c.BR_STATUS] != 0,
        "rating": np.tile(rating, (2, 1)),
        "rated_by_current": np.zeros(len(branch), bool),
        "max_loading": np.full(len(branch), 100.0),
    }


def _gen_columns(gen: Floats, base: float) -> dict[str, Any]:
    return {
        "power": _complex_column(gen, c.PG, c.QG, 1 / base),
        "v_set": gen[:, c.VG].copy(),
        "q_min": column(gen, c.QMIN, -np.inf) / base,
        "q_max": column(gen, c.QMAX, np.inf) / base,
        "p_min": column(gen, c.PMIN, -np.inf) / base,
        "p_max": column(gen, c.PMAX, np.inf) / base,
        "in_service": gen[:, c.GEN_STATUS] > 0,
        "scaling": np.ones(len(gen)),
    }


def _generators(gen: Floats, base: float, buses: Ints, kind: Ints) -> Generators:
    refuse(np.isnan(gen[:, c.GEN_STATUS]), "gen {}".format, "its status is NaN")
    columns = _gen_columns(gen, base)
    slack_share = slack_shares(buses, columns["in_service"], kind)
    weight = column(gen, c.APF, 0.0)
    if not weight.any():
        weight = np.maximum(np.nan_to_num(columns["p_max"], posinf=0.0), 0.0)
    return Generators(bus=buses, slack_share=slack_share, slack_weight=weight, **columns)
