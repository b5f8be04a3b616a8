"""The profiles that a net carries itself: its ConstControls', or else SimBench's."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandapower.control import ConstControl
from pandapower.control.run_control import ctrl_variables_default

from ciflow.adapters.loops.cells import CellProfile, CellProfiles, Key, as_frames
from ciflow.adapters.loops.const_profiles import ConstReader, cell_profiles
from ciflow.adapters.loops.fallback import NoBatch, describe, is_unmodified
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.pandapower.reading.table import Table
from ciflow.errors import CaseError, warn
from ciflow.grid.labels import listing
from ciflow.studies.scenarios import spans_of

Block = dict[Key, Any]
_NUMBERS_AT_A_TIME = 1 << 20
# For each column, SimBench's tables of factors, and what it adds to an element's "profile".
_SIMBENCH = {
    ("load", "p_mw"): (("load",), "_pload"),
    ("load", "q_mvar"): (("load",), "_qload"),
    ("sgen", "p_mw"): (("renewables", "powerplants"), ""),
    ("gen", "p_mw"): (("renewables", "powerplants"), ""),
    ("storage", "p_mw"): (("storage",), ""),
}


def own_profiles(net: Net) -> Iterator[Block]:
    """In blocks of steps, as `solve_series` takes them. Warns of any other controller."""
    in_order = [c for level in ctrl_variables_default(net)["controller_order"] for c, _ in level]
    if others := [describe(c) for c in in_order if not is_unmodified(c, ConstControl)]:
        warn(f"only run_timeseries runs {listing(dict.fromkeys(others), len(set(others)))}")
    consts = [c for c in in_order if is_unmodified(c, ConstControl) and c.data_source is not None]
    if consts:
        return _of_controllers(net, consts)
    if isinstance(net.get("profiles"), dict) and (blocks := _of_simbench(net)):
        return blocks
    raise CaseError("this net has no ConstControls or SimBench profiles; name a CSV file after it")


def _blocks(net: Net, profiles: CellProfiles, steps: Any) -> Iterator[Block]:
    cell_count = sum(map(len, profiles.values()))
    for span in spans_of(len(steps), max(64, _NUMBERS_AT_A_TIME // max(cell_count, 1))):
        yield as_frames(net, profiles.at(span), steps[span])


def _of_controllers(net: Net, controllers: list[Any]) -> Iterator[Block]:
    try:
        profiles = list(map(ConstReader(net).read, controllers))
        steps = profiles[0].frame.index
        return _blocks(net, cell_profiles(profiles, steps), steps)
    except NoBatch as cause:
        raise CaseError(f"{cause}, so only run_timeseries can follow it") from None


def _of_simbench(net: Net) -> Iterator[Block] | None:
    """Each cell gets its value in the net times its factors. None if no element names any."""
    profiles = CellProfiles()
    steps: Any = None
    for (table, column), (kinds, suffix) in _SIMBENCH.items():
        if "profile" not in net[table]:
            continue
        frames = [net["profiles"][kind] for kind in kinds if kind in net["profiles"]]
        frame_of = {name: frame for frame in frames for name in frame.columns}
        names, stated = net[table]["profile"], Table(table, net[table]).optional(column)
        for row in np.flatnonzero(names.notna()).tolist():
            id_, name = names.index[row], f"{names.iat[row]}{suffix}"
            if (frame := frame_of.get(name)) is None:
                raise CaseError(f"{table} {id_} has the profile {name}, which net.profiles lacks")
            if steps is None:
                steps = pd.Index(frame["time"]) if "time" in frame else frame.index
                every_step = np.arange(len(steps))
            if len(frame) != len(steps):
                raise CaseError(f"in net.profiles, {table}.{column} has not {len(steps)} steps")
            profiles.setdefault((table, column), {})[row] = CellProfile(
                column=frame[name].to_numpy(float), at=every_step, dtype=float, scale=stated[row]
            )
    return _blocks(net, profiles, steps) if profiles else None
