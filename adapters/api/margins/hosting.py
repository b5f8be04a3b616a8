"""How much generation or load each bus can take."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from math import ceil
from typing import Any, NamedTuple, Unpack

import numpy as np

from ciflow.adapters.api.keywords import Arguments, checked
from ciflow.adapters.api.margins.study import MarginKeywords, MarginStudy
from ciflow.adapters.api.progress import progress_bar
from ciflow.adapters.api.sources import Source, load_for
from ciflow.adapters.profiles.given import Given, ProfileKeywords, gather
from ciflow.adapters.results.tables import chosen_rows, index_of
from ciflow.compiled.arrays import Array, Ints
from ciflow.controls.inverter_curves import VoltVar, VoltWatt
from ciflow.errors import warn
from ciflow.grid.labels import listing
from ciflow.grid.origin import NEW_UNITS
from ciflow.studies.margins.ray_starts import StartFindings
from ciflow.studies.workers import is_cluster, run_chunks

_SIGNS = {"generation": 1.0, "load": -1.0}
# Each row of a batch has a value for each of its buses, and solves each one's curve.
_MOST_BUSES, _MOST_WITH_CURVES, _MOST_VOLTAGES = 256, 64, 1_000_000


class HostingKeywords(MarginKeywords, ProfileKeywords, total=False):
    pass


@checked
def hosting_capacity(
    source: Source,
    buses: Iterable[Hashable] | None = None,
    kind: str = "generation",
    power_factor: float = 1.0,
    outages: Iterable[Any] | Mapping[str, Any] | None = (),
    *,
    curve: VoltVar | VoltWatt | Sequence[VoltVar | VoltWatt] = (),
    ratings: str = "auto",
    margin_percent: float = 1.0,
    margin_pu: float = 0.001,
    **options: Unpack[HostingKeywords],
) -> Any:
    """How many MW each bus can take, alone, before a limit is violated or the voltage collapses.

    A violation that is there without the new unit is warned of, and limits only what worsens it.
    The limits are the source's own: in a net `max_loading_percent`, `min_vm_pu` and `max_vm_pu`,
    or else 100%, 0.9 and 1.1. pandapower's controllers do not act; `controls` do.

    Args:
        source: a case, a net or a feeder, as for `solve`.
        buses: their ids; by default all.
        kind: "generation" or "load".
        power_factor: if positive, Q has the sign of P. A generator of -0.95 absorbs reactive
            power, as does a load of 0.95.
        outages: entries as in `check_security`, or None for every branch. The worst counts.
        curve: a VoltVar, a VoltWatt or a list of both, without sgens, for the new unit. Unless it
            has an sn_mva, the unit's rating is its MW over the power factor.
        ratings, margin_percent, margin_pu: as in `check_security`.
        options: the profiles and the other options of `check_security`. The worst step counts.

    Returns:
        A DataFrame by bus. `mw` is the unit's size, before a curve curtails it. It is secure, and
        within 0.1% of the limit; infinite if nothing binds, and NaN at a bus without supply. What
        binds is a `violation` of the `element` with this `index`, in this `outage` and `step`. Its
        `limit`, and its `base_value` without the unit, are in percent or pu.
    """
    import pandas as pd

    asked = Arguments.of(locals())
    unit, given = _unit(kind, power_factor, curve), gather(asked.profiles)
    study = MarginStudy(grid := load_for(source, given, asked.load), asked.options, outages)
    rows, steps = chosen_rows(grid.labels.bus, "buses", buses), len(given[0].values) if given else 1
    if not len(rows):
        raise ValueError("buses is empty; leave it out to get all")
    most = max(16, _MOST_VOLTAGES // len(grid.labels.bus.position))
    most = min(most, _MOST_WITH_CURVES if unit.curves else _MOST_BUSES)
    blocks = np.array_split(rows, ceil(len(rows) / most))
    cases, is_remote, found = steps * (1 + len(study.labels)), is_cluster(asked.workers), []
    with progress_bar("buses times cases", len(rows) * cases, asked.progress) as study.advance:
        job = _Hosting(study=study, unit=unit, given=given, steps=steps)
        for block in run_chunks(_search, job, blocks, asked.workers):
            found.append(block)
            study.advance(is_remote * cases * len(block.columns["mw"]))
    found[0].base.warn(study.labels, found[0].steps)
    columns = {name: np.concatenate([x.columns[name] for x in found]) for name in found[0].columns}
    columns["step"] = pd.Index(found[0].steps)[columns["step"]]
    table = pd.DataFrame(columns, index_of(grid.labels.bus)[rows])
    _warn_of_cut_off(table.index[np.isin(rows, list(found[0].base.cut_off)) & table["mw"].notna()])
    return table


def _warn_of_cut_off(buses: Any) -> None:
    if len(buses):
        names = listing((f"bus {id_}" for id_ in buses), len(buses))
        warn(f"an outage cuts off {names}; that sets no limit, so the capacity there is not firm")


class _Unit(NamedTuple):
    """What it gives for each MW of its size."""

    p: float
    q: float
    curves: tuple[VoltVar | VoltWatt, ...]


def _unit(kind: str, power_factor: float, curve: Any) -> _Unit:
    if kind not in _SIGNS:
        raise ValueError(f'kind must be "generation" or "load", not {kind!r}')
    if not 0.01 <= abs(power_factor) <= 1:
        raise ValueError(f"power_factor must lie in 0.01 to 1, or -1 to -0.01, not {power_factor}")
    curves = tuple(curve) if isinstance(curve, list | tuple) else (curve,)
    for each in curves:
        if not isinstance(each, VoltVar | VoltWatt) or each.sgens:
            raise TypeError(f"curve must be a VoltVar or VoltWatt without sgens, not {each}")
    q = _SIGNS[kind] * np.sqrt(1 - power_factor**2) / power_factor
    return _Unit(p=_SIGNS[kind], q=float(q), curves=curves)


class _Hosting(NamedTuple):
    study: MarginStudy
    unit: _Unit
    given: list[Given]
    steps: int


class _Capacities(NamedTuple):
    columns: dict[str, Array]
    base: StartFindings
    steps: Sequence[Any]


def _search(job: _Hosting, bus_rows: Ints) -> _Capacities:
    study, unit, count = job.study, job.unit, len(bus_rows)
    curves = tuple(
        replace(each, sgens=[(NEW_UNITS, k) for k in range(count)]) for each in unit.curves
    )
    for each in curves:
        vars(each)["sizing"] = float(np.hypot(unit.p, unit.q))
    source, nothing = study.source(curves, bus_rows), np.broadcast_to(0.0, (job.steps, count))
    powers = {"p_mw": unit.p, "q_mvar": unit.q} if unit.q else {"p_mw": unit.p}
    own = [Given(name=NEW_UNITS, table=NEW_UNITS, column=name, values=nothing) for name in powers]
    directions = np.hstack([np.eye(count) * power for power in powers.values()])
    search, steps = study.search(source, [*own, *job.given], directions)
    columns = {"mw": search.distance} | search.columns(study.labels)
    is_supplied = source.injections.in_use(
        source.study.grid, source.injections.match(own[0], False)
    )
    is_dead = ~is_supplied & np.isinf(columns["mw"])
    columns["mw"][is_dead], columns["violation"][is_dead] = np.nan, "no supply"
    return _Capacities(columns=columns, base=search.base, steps=steps)
