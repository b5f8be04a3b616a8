"""The profiles that a net carries itself: its ConstControls', or else SimBench's."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandapower.control import ConstControl
from pandapower.control.run_control import ctrl_variables_default

from ciflow.adapters.loops.feeds import FeedReader, Key, Profiles
from ciflow.adapters.loops.ways import NoBatch, describe, is_stock
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.pandapower.reading.table import Table
from ciflow.compiled.arrays import Array, Floats
from ciflow.errors import CaseError, warn
from ciflow.grid.labels import listing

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
    """Some steps at a time, as `solve_series` takes them. Other controllers are warned of."""
    in_order = [c for level in ctrl_variables_default(net)["controller_order"] for c, _ in level]
    if others := [describe(c) for c in in_order if not is_stock(c, ConstControl)]:
        warn(f"only run_timeseries runs {listing(dict.fromkeys(others), len(set(others)))}")
    if fed := [c for c in in_order if is_stock(c, ConstControl) and c.data_source is not None]:
        return _of_controllers(net, fed)
    if isinstance(net.get("profiles"), dict) and (factors := list(_simbench_factors(net))):
        return _of_simbench(factors)
    raise CaseError("this net has no ConstControls or SimBench profiles; name a CSV file after it")


def _spans(steps: int, width: int) -> Iterator[slice]:
    height = max(64, _NUMBERS_AT_A_TIME // max(width, 1))
    return (slice(start, min(start + height, steps)) for start in range(0, steps, height))


def _of_controllers(net: Net, controllers: list[Any]) -> Iterator[Block]:
    try:
        feeds = list(map(FeedReader(net).read, controllers))
        steps = feeds[0].frame.index
        profiles = Profiles(feeds, steps)
    except NoBatch as cause:
        raise CaseError(f"{cause}, so only run_timeseries can follow it") from None
    for span in _spans(len(steps), sum(len(feed.rows) for feed in feeds)):
        yield {
            key: pd.DataFrame(each.values, steps[span], net[key[0]].index[each.rows])
            for key, each in profiles.at(span).items()
        }


class _Factors(NamedTuple):
    key: Key
    ids: Any
    stated: Floats
    columns: list[Array]
    steps: Any


def _simbench_factors(net: Net) -> Iterator[_Factors]:
    for (table, column), (kinds, suffix) in _SIMBENCH.items():
        if "profile" not in net[table] or not (named := net[table]["profile"].notna()).any():
            continue
        frames = [net["profiles"][kind] for kind in kinds if kind in net["profiles"]]
        holder = {name: frame for frame in frames for name in frame.columns}
        names = [f"{name}{suffix}" for name in net[table]["profile"][named]]
        for id_, name in zip(net[table].index[named], names, strict=True):
            if name not in holder:
                raise CaseError(f"{table} {id_} has the profile {name}, which net.profiles lacks")
        first = holder[names[0]]
        yield _Factors(
            key=(table, column),
            ids=net[table].index[named],
            stated=Table(table, net[table]).optional(column)[named.to_numpy()],
            columns=[holder[name][name].to_numpy(float) for name in names],
            steps=pd.Index(first["time"]) if "time" in first else first.index,
        )


def _of_simbench(factors: list[_Factors]) -> Iterator[Block]:
    steps = factors[0].steps
    for each in factors:
        if any(len(column) != len(steps) for column in each.columns):
            raise CaseError(f"in net.profiles, {'.'.join(each.key)} has not {len(steps)} steps")
    for span in _spans(len(steps), sum(len(each.ids) for each in factors)):
        yield {
            each.key: pd.DataFrame(
                np.column_stack([column[span] for column in each.columns]) * each.stated,
                steps[span],
                each.ids,
            )
            for each in factors
        }
