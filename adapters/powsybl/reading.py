"""Copying from a pypowsybl Network. No other file asks it for anything."""

from typing import Any

import numpy as np
import pandas as pd

from ciflow.adapters.powsybl.tables import SIDES, Snapshot, Table
from ciflow.compiled.arrays import Ints
from ciflow.errors import CaseError

_BRANCH = "name r x "
_LEGS = " ".join(f"r{k} x{k} g{k} b{k} rated_u{k}" for k in "123")
_Q_LIMITS = "min_q max_q "
_REGULATED = "target_v target_q regulated_element_id regulated_bus_id "
_CHANGER = "side tap low_tap high_tap oltc regulating target_deadband regulating_bus_id "
# For each kind of element: the end of pypowsybl's getter, and the columns, beside the terminals'.
TABLES = {
    "voltage_level": (
        "voltage_levels",
        "nominal_v low_voltage_limit high_voltage_limit topology_kind",
    ),
    "bus": ("buses", "name v_mag v_angle voltage_level_id fictitious_p0 fictitious_q0"),
    "switch": ("switches", "name kind open fictitious"),
    "busbar_section": ("busbar_sections", "name"),
    "line": ("lines", _BRANCH + "g1 b1 g2 b2"),
    "boundary_line": ("boundary_lines", _BRANCH + "g b p0 q0 paired"),
    "boundary_generation": (
        "boundary_lines_generation",
        "min_p target_p target_q target_v voltage_regulator_on",
    ),
    "tie_line": ("tie_lines", "name boundary_line1_id boundary_line2_id"),
    "trafo": ("2_windings_transformers", _BRANCH + "g b rated_u1 rated_u2"),
    "trafo3w": ("3_windings_transformers", f"name rated_u0 {_LEGS}"),
    "ratio_tap_changer": ("ratio_tap_changers", _CHANGER + "target_v"),
    "ratio_step": ("ratio_tap_changer_steps", "side rho r x g b"),
    "phase_tap_changer": (
        "phase_tap_changers",
        _CHANGER + "regulation_mode regulation_value regulated_side",
    ),
    "phase_step": ("phase_tap_changer_steps", "side rho alpha r x g b"),
    "load": ("loads", "name p0 q0"),
    "shunt": (
        "shunt_compensators",
        "name section_count max_section_count voltage_regulation_on target_v target_deadband "
        "regulating_bus_id",
    ),
    "linear_section": ("linear_shunt_compensator_sections", "g_per_section b_per_section"),
    "section": ("non_linear_shunt_compensator_sections", "g b"),
    "gen": (
        "generators",
        f"name target_p min_p max_p {_Q_LIMITS}{_REGULATED}voltage_regulator_on "
        "condenser fictitious",
    ),
    "battery": ("batteries", f"name target_p target_q min_p max_p {_Q_LIMITS}"),
    "curve_point": ("reactive_capability_curve_points", "p min_q max_q"),
    "svc": ("static_var_compensators", f"name b_min b_max {_REGULATED}regulation_mode regulating"),
    "hvdc_line": (
        "hvdc_lines",
        "name converters_mode target_p nominal_v r converter_station1_id converter_station2_id",
    ),
    "vsc_station": (
        "vsc_converter_stations",
        f"name loss_factor {_Q_LIMITS}{_REGULATED}voltage_regulator_on",
    ),
    "lcc_station": ("lcc_converter_stations", "name loss_factor power_factor"),
    "limit": ("loading_limits", "value"),
    # Only to name them: see unmodelled.py.
    "area": ("areas", "name interchange_target"),
    "ground": ("grounds", "name connected"),
    "dc_node": ("dc_nodes", "name"),
    "voltage_angle_limit": ("voltage_angle_limits", "low_limit"),
}
EXTENSIONS = (
    *("activePowerControl", "coordinatedReactiveControl", "slackTerminal", "standbyAutomaton"),
    *("voltageRegulation", "hvdcAngleDroopActivePowerControl", "voltagePerReactivePowerControl"),
)
_ORDERS = dict.fromkeys(("ratio_step", "phase_step"), ("id", "side", "position")) | {
    "section": ("id", "section")
}
TERMINAL = "voltage_level{}_id", "bus{}_id", "bus_breaker_bus{}_id", "node{}", "connected{}"
SWITCH_ENDS = "voltage_level_id", "bus_breaker_bus1_id", "bus_breaker_bus2_id", "node1", "node2"


def snapshot_of(network: Any, name: str | None = None) -> Snapshot:
    name, per_unit = name or f"network {network.id}", network.per_unit
    if network.get_validation_level().name != "STEADY_STATE_HYPOTHESIS":
        raise CaseError(f"{name} lacks set-points or tap positions; in CGMES, add the SSH profile")
    try:
        network.per_unit = False
        frames = {kind: _frame(network, kind) for kind in TABLES}
        frames |= {each: network.get_extensions(each) for each in EXTENSIONS}
        frames["secondaryVoltageControl"] = _control_zones(network)
        nodes = _Nodes(network, frames["voltage_level"])
    finally:
        network.per_unit = per_unit
    tables = {kind: _table(kind, frame) for kind, frame in frames.items()}
    nodes.add_columns(tables)
    return Snapshot(name=name, tables=tables, nodes=nodes.count, wires=nodes.wires)


def _frame(network: Any, kind: str) -> pd.DataFrame:
    getter, own = TABLES[kind]
    columns = own.split() + [each.format(x) for x in SIDES.get(kind, ()) for each in TERMINAL]
    columns += SWITCH_ENDS if kind == "switch" else ()
    frame = getattr(network, f"get_{getter}")(attributes=columns)
    # Steps come in the order of a hash table.
    return frame.sort_values(list(_ORDERS[kind])) if kind in _ORDERS else frame


def _control_zones(network: Any) -> pd.DataFrame:
    from pypowsybl import PyPowsyblError

    try:
        return network.get_extensions("secondaryVoltageControl", "zones")
    except PyPowsyblError:  # It has none.
        return pd.DataFrame()


def _table(kind: str, frame: pd.DataFrame) -> Table:
    """The further levels of an index become columns."""
    index = frame.index
    columns = {name: np.array(index.get_level_values(name)) for name in index.names[1:]}
    columns |= {name: np.array(frame[name]) for name in frame.columns}
    return Table(kind, ids=np.array(index.get_level_values(0), object), columns=columns)


class _Nodes:
    """Numbers the places that switches join: a voltage level's nodes, or its configured buses."""

    def __init__(self, network: Any, levels: pd.DataFrame) -> None:
        self._levels, self._kv = levels.index, levels["nominal_v"].to_numpy()
        self._has_nodes = (levels["topology_kind"] == "NODE_BREAKER").to_numpy()
        self._configured = network.get_bus_breaker_view_buses(attributes=["name"]).index
        wires = [np.empty((2, 0), np.int64)]
        for level in np.flatnonzero(self._has_nodes).tolist():
            found = network.get_node_breaker_topology(levels.index[level]).internal_connections
            wires.append((level << 32) + found.to_numpy(np.int64).T)
        self.wires, self.count = np.hstack(wires), 0

    def _keys(self, table: Table, level: Ints, side: str) -> Ints:
        configured = self._configured.get_indexer(table[f"bus_breaker_bus{side}_id"])
        return (level << 32) + np.where(self._has_nodes[level], table[f"node{side}"], configured)

    def add_columns(self, tables: dict[str, Table]) -> None:
        buses, switches, keys = pd.Index(tables["bus"].ids), tables["switch"], {}
        for kind, sides in SIDES.items():
            for side in sides:
                table = tables[kind]
                level = self._levels.get_indexer(table[f"voltage_level{side}_id"])
                keys[kind, side] = self._keys(table, level, side)
                table.columns[f"kv{side}"] = self._kv[level]
                table.columns[f"bus{side}"] = buses.get_indexer(table[f"bus{side}_id"])
                # Where there are nodes, only the switches say what is connected.
                table.columns[f"attached{side}"] = (
                    table[f"connected{side}"] | self._has_nodes[level]
                )
        level = self._levels.get_indexer(switches["voltage_level_id"])
        keys |= {("switch", side): self._keys(switches, level, side) for side in "12"}
        known = np.unique(np.concatenate([*keys.values(), *self.wires]))
        for (kind, side), own in keys.items():
            tables[kind].columns[f"node{side}"] = known.searchsorted(own)
        self.wires, self.count = known.searchsorted(self.wires), len(known)
        level = tables["bus"].columns["level"] = self._levels.get_indexer(
            tables["bus"]["voltage_level_id"]
        )
        tables["bus"].columns["kv"] = self._kv[level]
