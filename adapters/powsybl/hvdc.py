"""HVDC lines at their set-points: a unit for each converter station."""

import numpy as np

from ciflow.adapters.powsybl.tables import Snapshot
from ciflow.adapters.powsybl.topology import Topology
from ciflow.adapters.powsybl.units import UnitTable, at_terminals, regulated_rows
from ciflow.compiled.arrays import Bools, Floats, Ints

STATIONS = "vsc_station", "lcc_station"


def stations(snapshot: Snapshot, topology: Topology) -> list[UnitTable]:
    """As yet without the lines' power."""
    table = snapshot["vsc_station"]
    vsc = at_terminals(snapshot, topology, "vsc_station")._replace(
        regulates=table["voltage_regulator_on"],
        target_kv=table["target_v"],
        regulated=regulated_rows(snapshot, table),
    )
    return [vsc, at_terminals(snapshot, topology, "lcc_station")]


def stations_of(snapshot: Snapshot) -> Ints:
    """[side, line]: counted through the VSC stations, and then the LCC ones."""
    vsc, lcc, lines = snapshot["vsc_station"], snapshot["lcc_station"], snapshot["hvdc_line"]
    named = [lines[f"converter_station{side}_id"] for side in "12"]
    return np.array(
        [np.where(vsc.rows(x) >= 0, vsc.rows(x), len(vsc) + lcc.rows(x)) for x in named]
    )


def station_powers(snapshot: Snapshot, is_energised: Bools) -> tuple[Floats, Floats]:
    """The P that each station gives, and the Q that it gives with that. A line needs both ends."""
    lines, ends = snapshot["hvdc_line"], stations_of(snapshot)
    is_forward = lines["converters_mode"] == "SIDE_1_RECTIFIER_SIDE_2_INVERTER"
    rectifier, inverter = np.where(is_forward, ends, ends[::-1])
    lines.refuse(lines["target_p"] < 0, "its target_p is below 0")
    kept = 1 - np.concatenate([snapshot[kind]["loss_factor"] for kind in STATIONS]) / 100
    taken = lines["target_p"] * is_energised[ends].all(axis=0)
    sent = taken * kept[rectifier]
    # The line's loss is that at its nominal voltage.
    arriving = sent - lines["r"] * (sent / lines["nominal_v"]) ** 2
    p = np.zeros(len(kept))
    p[rectifier], p[inverter] = 0.0 - taken, arriving * kept[inverter]
    power_factor = np.append(
        np.ones(len(snapshot["vsc_station"])), snapshot["lcc_station"]["power_factor"]
    )
    return p, 0.0 - np.abs(p * np.tan(np.arccos(power_factor)))
