"""pandapower's ppc as a Network, with the net's own ids and names."""

from functools import partial
from typing import Any

import numpy as np
from pandapower.pypower.idx_brch import BR_B_ASYM, BR_G, BR_G_ASYM, BR_R_ASYM, BR_X_ASYM
from pandapower.pypower.idx_gen import SL_FAC

from ciflow.adapters.matpower import columns as c
from ciflow.adapters.matpower.case import bus_table_of, complex_column, gen_columns
from ciflow.adapters.pandapower import internals
from ciflow.adapters.pandapower.facts import add_facts
from ciflow.adapters.pandapower.internals import Net, Ppc
from ciflow.adapters.pandapower.loads import refuse_nan_powers
from ciflow.adapters.pandapower.parts import Parts, describe_row, elements, numbers
from ciflow.compiled.arrays import Array, Floats, Ints, sum_at
from ciflow.grid.checks import refuse
from ciflow.grid.elements import SLACK, Branches, Generators, Taps
from ciflow.grid.labels import Elements, Labels, Rows
from ciflow.grid.network import Network

# What pandapower writes for a limit that is not given.
_NO_LIMIT_MVA = 1e9


def network_parts(net: Net, ppc: Ppc) -> Parts:
    """All that a solve needs; a caller can add to it before `assemble`."""
    refuse_nan_powers(net, ppc)
    base, bus = float(ppc["baseMVA"]), ppc["bus"]
    position = internals.lookup(net, "bus")[net.bus.index.to_numpy()]
    position = np.where(net.bus["in_service"].to_numpy(bool), position, -1)
    unrated = (position >= 0) & ~(numbers(net.bus, "vn_kv") > 0)
    refuse(unrated, partial(describe_row, net, "bus"), "its vn_kv is not above 0")
    parts = Parts(
        buses={"kind": bus[:, c.BUS_TYPE].astype(np.int64)},
        branches=_branch_columns(ppc["branch"]),
        gens=_gen_columns(ppc, base),
        bus_rows=elements(net, "bus", position),
        branch_rows=_branch_rows(net),
        gen_rows=_gen_rows(net),
    )
    angle = np.radians(bus[:, c.VA])
    # A slack gen holds the angle that it starts from, and a failed solve leaves none.
    angle[np.isnan(angle) & (parts.buses["kind"] == SLACK)] = 0.0
    parts.buses |= {"va": angle, "shunt": complex_column(bus, c.GS, c.BS, 1 / base)}
    parts.buses["slack_weight"] = _move_xward_weights(net, parts.gens["slack_weight"], len(bus))
    add_facts(net, ppc, parts)
    return parts


def assemble(net: Net, ppc: Ppc, parts: Parts, for_controls: bool) -> Network:
    base = float(ppc["baseMVA"])
    labels = Labels(
        Rows((parts.bus_rows,), "bus"),
        Rows(tuple(parts.branch_rows), "line"),
        Rows(tuple(parts.gen_rows), "gen"),
    )
    if for_controls:
        parts.buses["area"] = _zones(net, parts.bus_rows.position, len(ppc["bus"]))
    return Network(
        base,
        bus_table_of(ppc["bus"], base, **parts.buses),
        Branches(**parts.branches),
        Generators(**parts.gens),
        labels,
        parts.demands,
        _taps(net, len(parts.branches["ratio"])) if for_controls else None,
        tuple(parts.devices),
        stored_options=parts.stored_options,
    )


def _branch_columns(branch: Floats) -> dict[str, Array]:
    impedance = complex_column(branch, c.BR_R, c.BR_X)
    charging = complex_column(branch, BR_G, c.BR_B, 0.5)
    return {
        "from_bus": branch[:, c.F_BUS].astype(np.int64),
        "to_bus": branch[:, c.T_BUS].astype(np.int64),
        "impedance": np.array(
            (impedance, impedance + complex_column(branch, BR_R_ASYM, BR_X_ASYM))
        ),
        "charging": np.array(
            (charging, charging + complex_column(branch, BR_G_ASYM, BR_B_ASYM, 0.5))
        ),
        "ratio": np.where(branch[:, c.TAP] == 0, 1.0, branch[:, c.TAP]),
        "shift": np.radians(branch[:, c.SHIFT]),
        "in_service": branch[:, c.BR_STATUS] != 0,
        "rating": np.full((2, len(branch)), np.inf),
        "rated_by_current": np.ones(len(branch), bool),
        "max_loading": np.full(len(branch), 100.0),
    }


def _gen_columns(ppc: Ppc, base: float) -> dict[str, Array]:
    gen, slacks = ppc["gen"], ppc["internal"]["ref_gens"]
    columns = gen_columns(gen, base)
    buses, weight = gen[:, c.GEN_BUS].astype(np.int64), np.nan_to_num(gen[:, SL_FAC])
    # Slacks of one bus share by weight. The floor marks them as slacks, and shares equally among
    # those that all have none.
    share = np.zeros(len(gen))
    share[slacks] = np.maximum(weight[slacks], 1e-100)
    columns["p_min"][gen[:, c.PMIN] <= -_NO_LIMIT_MVA] = -np.inf
    columns["p_max"][gen[:, c.PMAX] >= _NO_LIMIT_MVA] = np.inf
    # pandapower shares Q as if its stand-in for no limit were a limit. That is sound unless a
    # unit has it on one side only: then its bus's units trade 1e8 Mvar.
    open_ended = np.abs(gen[:, (c.QMIN, c.QMAX)]) >= _NO_LIMIT_MVA
    lopsided = np.isin(buses, buses[open_ended[:, 0] != open_ended[:, 1]])
    columns["q_min"][lopsided & open_ended[:, 0]] = -np.inf
    columns["q_max"][lopsided & open_ended[:, 1]] = np.inf
    return columns | {"bus": buses, "slack_share": share, "slack_weight": weight}


def _move_xward_weights(net: Net, gen_weight: Floats, size: int) -> Floats:
    """An xward takes its part of the slack at its own bus, not behind its impedance."""
    if not len(net.xward):
        return np.zeros(size)
    rows = internals.gen_rows(net, "xward")
    buses = internals.lookup(net, "bus")[net.xward["bus"].to_numpy()[rows >= 0]]
    bus_weight: Floats = sum_at(buses, gen_weight[rows[rows >= 0]], size)
    gen_weight[rows[rows >= 0]] = 0.0
    return bus_weight


def _branch_rows(net: Net) -> list[Elements]:
    ranges = {"line": (0, 0), "trafo": (0, 0)} | internals.lookup(net, "branch")
    tables = []
    for table, span in ranges.items():
        rows = np.arange(*span)
        if table == "trafo3w":
            for side, winding in zip(("hv", "mv", "lv"), rows.reshape(3, -1), strict=True):
                tables.append(elements(net, table, winding)._replace(kind=f"trafo3w_{side}"))
        elif table == "switch":
            chosen = internals.impedance_switches(net)
            ids, names = net.switch.index.to_numpy()[chosen], net.switch["name"].to_numpy()[chosen]
            tables.append(Elements(table, ids, rows, names))
        else:
            tables.append(elements(net, table, rows))
    return tables


def _gen_rows(net: Net) -> list[Elements]:
    kind, ids, position, names = elements(net, "gen", internals.gen_rows(net, "gen"))
    own = len(ids) - 2 * len(net.dcline)
    tables = [
        elements(net, "ext_grid", internals.gen_rows(net, "ext_grid")),
        Elements(kind, ids[:own], position[:own], None if names is None else names[:own]),
    ]
    if len(net.dcline):
        tables.append(elements(net, "dcline", position[own + 1 :: 2])._replace(kind="dcline_from"))
        tables.append(elements(net, "dcline", position[own::2])._replace(kind="dcline_to"))
    if len(net.xward):
        tables.append(elements(net, "xward", internals.gen_rows(net, "xward")))
    return tables


def _zones(net: Net, position: Ints, size: int) -> Floats:
    import pandas as pd

    zones = np.full(size, np.nan)
    if "zone" in net.bus:
        given = pd.to_numeric(net.bus["zone"], errors="coerce").to_numpy(float)
        zones[position[position >= 0]] = given[position >= 0]
    return zones


def _taps(net: Net, size: int) -> Taps:
    """The tap changers of the trafos that change the ratio alone, in equal steps."""
    columns: dict[str, Any] = {name: np.full(size, np.nan) for name in Taps.__annotations__}
    columns["end"] = np.zeros(size, np.int64)
    trafo = net.trafo
    if len(trafo) and "tap_changer_type" in trafo:
        step, neutral = numbers(trafo, "tap_step_percent") / 100, numbers(trafo, "tap_neutral")
        plain = trafo["tap_changer_type"].isin(("Ratio", "Symmetrical")).to_numpy() & (step != 0)
        plain &= numbers(trafo, "tap_step_degree", 0.0) == 0
        plain &= numbers(trafo, "tap_dependency_table", 0.0) == 0
        ratio, *ends = (
            1 + (numbers(trafo, f"tap_{n}") - neutral) * step for n in ("pos", "min", "max")
        )
        plain &= np.isfinite(ratio)
        given = {
            "end": trafo["tap_side"].eq("lv").to_numpy(bool, na_value=False),
            "ratio": ratio,
            "step": step,
        }
        given |= {"lowest": np.minimum(*ends), "highest": np.maximum(*ends), "neutral": neutral}
        rows = np.arange(*internals.lookup(net, "branch")["trafo"])[plain]
        for name, values in given.items():
            columns[name][rows] = values[plain]
    return Taps(**columns)
