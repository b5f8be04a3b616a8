"""What a network can hold that ciflow does not model."""

import numpy as np

from ciflow.adapters.powsybl.hvdc import stations_of
from ciflow.adapters.powsybl.tables import Snapshot, Table
from ciflow.compiled.arrays import Bools, Ints
from ciflow.errors import warn

_AS_THERE = "as in pypowsybl's default load flow"


def refuse_unmodelled(snapshot: Snapshot) -> None:
    nodes = snapshot["dc_node"]
    cause = "the detailed DC model is not supported; import the links as HVDC lines"
    nodes.refuse(np.ones(len(nodes), bool), cause)


def _warn(table: Table, chosen: Bools | bool, text: str) -> None:
    if (chosen := np.broadcast_to(chosen, len(table))).any():
        warn(f"{table.listing(chosen)}: {text}")


def warn_of_unmodelled(snapshot: Snapshot, station_area: Ints) -> None:
    """`station_area` is the synchronous area of each converter station."""
    svcs, lines, generation = (
        snapshot["svc"],
        snapshot["hvdc_line"],
        snapshot["boundary_generation"],
    )
    holds = svcs["regulating"] & (svcs["regulation_mode"] == "VOLTAGE")
    waits = snapshot["standbyAutomaton"].of(svcs, "standby", False)
    _warn(svcs, holds & waits, "its standby automaton is not modelled, so it stays in standby")
    has_slope = snapshot["voltagePerReactivePowerControl"].of(svcs, "slope", 0.0) != 0
    _warn(svcs, holds & has_slope, f"its slope is left out, {_AS_THERE}")
    follows = snapshot["hvdcAngleDroopActivePowerControl"].of(lines, "enabled", False)
    first, second = station_area[stations_of(snapshot)]
    text = "its AC emulation (angle droop) is not modelled, so it carries its target_p"
    _warn(lines, follows & (first == second), text)
    text = "pypowsybl does not tell its Q limits, so it has none"
    _warn(generation, generation["voltage_regulator_on"], text)
    areas = snapshot["area"]
    _warn(areas, ~np.isnan(areas["interchange_target"]), f"its interchange is free, {_AS_THERE}")
    _warn(snapshot["ground"], snapshot["ground"]["connected"], f"it is left out, {_AS_THERE}")
    _warn(snapshot["secondaryVoltageControl"], True, f"this zone is left out, {_AS_THERE}")
    _warn(snapshot["voltage_angle_limit"], True, "it is not checked")
