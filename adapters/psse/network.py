"""A file's records as a Network."""

from itertools import compress
from typing import Any

import numpy as np

from ciflow.adapters.file_controls import workable
from ciflow.adapters.matpower.case import with_a_slack
from ciflow.adapters.psse.buses import BusTable, bus_parts, loads, shunts
from ciflow.adapters.psse.converters import is_shunt_device
from ciflow.adapters.psse.dc_lines import dc_links
from ciflow.adapters.psse.file_controls import RecordControls
from ciflow.adapters.psse.generators import Machines
from ciflow.adapters.psse.lines import NO_IMPEDANCE, BranchTable, lines
from ciflow.adapters.psse.records import GridFile
from ciflow.adapters.psse.substations import refuse_split_buses
from ciflow.adapters.psse.transformers import Transformers
from ciflow.compiled.arrays import Array, Complexes, Ints
from ciflow.errors import CaseError, warn
from ciflow.grid.elements import MOVES_ANGLE, MOVES_RATIO, PQ, Branches, Buses, Demands, Taps
from ciflow.grid.labels import Elements, Labels, Rows, Terminals, listing
from ciflow.grid.network import Network
from ciflow.grid.topology import roots_of

# What is not modelled: its section, the field that says whether it is in service, and its name.
_LEFT_OUT = (
    ("ntermdc", "mdc", "multi-terminal DC line"),
    ("facts", "mode", "series FACTS device"),
    ("gne", "stat", "GNE device"),
    ("indmach", "stat", "induction machine"),
)


def file_network(file: GridFile, file_controls: bool = False) -> Network:
    buses, base = BusTable(file), file.base_mva
    refuse_split_buses(file)
    transformers, machines = Transformers(file, buses), Machines(file, buses)
    tables = [lines(file, buses, "acline"), *transformers.tables(), lines(file, buses, "sysswd")]
    branches, demands = _branches(tables, base), loads(file, buses)
    parts = bus_parts(file, buses)
    kind = with_a_slack(machines.kinds(), machines.bus[machines.on], buses.rows)
    bus_table = _buses(buses, transformers, kind, demands, shunts(parts, buses.size) / base)
    node = _nodes(branches, len(bus_table.kind))
    remote, held = machines.regulation(kind, node[: buses.size])
    ends = np.array((branches.from_bus, branches.to_bus))
    limits = np.array([buses.records.numbers(name, needed=False) for name in ("nvlo", "nvhi")])
    labels = Labels(bus=buses.rows, branch=_branch_rows(tables), gen=machines.rows)
    terminals = Terminals(np.where(ends < buses.size, ends, -1), machines.bus)
    gens, taps = machines.table(kind), _taps(tables)
    origin = machines.origin(
        is_corrected=_joined(tables, lambda table: table.is_corrected),
        ratings=_joined(tables, lambda table: table.rating_mva),
        bus_parts=parts,
    )
    try:  # The records' errors name the file themselves, and the network's do not.
        network = Network(
            base_mva=base,
            buses=bus_table,
            branches=branches,
            gens=gens,
            labels=labels,
            voltage_limits=limits,
            own_terminals=terminals,
            demands=demands,
            taps=taps,
            origin=origin,
        )
    except CaseError as error:
        raise CaseError(f"{file.name}: {error}") from None
    _warn_of_the_rest(file)
    always, optional = workable(network, [*remote, *dc_links(file, buses)]), []
    if file_controls:
        optional = workable(
            network, RecordControls(file, buses, node, held).find(tables[1:-1], machines, kind)
        )
    return network.with_devices((*always, *optional), len(optional))


def _joined(tables: list[BranchTable], column: Any) -> Array:
    parts = (column(table) for table in tables)
    shaped = (
        np.broadcast_to(p, (*np.shape(p)[:-1], len(t.ids)))
        for p, t in zip(parts, tables, strict=True)
    )
    return np.concatenate(list(shaped), axis=-1)


def _branches(tables: list[BranchTable], base_mva: float) -> Branches:
    def column(name: str) -> Array:
        return _joined(tables, lambda table: getattr(table, name))

    ratio, rating = column("ratio"), column("rating_mva")[0] / base_mva
    # The engine has the from end's admittance behind the ratio.
    charging = column("ground") * (ratio**2, np.ones(len(ratio))) + 0.5j * column("charging")
    from_bus, to_bus = column("ends").copy()
    return Branches(
        from_bus=from_bus,
        to_bus=to_bus,
        impedance=np.tile(column("impedance"), (2, 1)),
        charging=np.ascontiguousarray(charging),
        ratio=ratio,
        shift=column("shift"),
        in_service=column("in_service"),
        rating=np.tile(np.where(rating > 0, rating, np.inf), (2, 1)),
        rated_by_current=column("rated_by_current"),
        max_loading=np.full(len(ratio), 100.0),
        changer=_joined(tables, lambda table: (MOVES_RATIO | MOVES_ANGLE) * bool(table.taps)),
    )


def _taps(tables: list[BranchTable]) -> Taps:
    """Positions count from 0 at the lowest ratio."""
    ratio, mode, low, high, count = (
        _joined(tables, lambda table, name=name: table.taps.get(name, np.nan))
        for name in ("ratio", "cod", "rmi", "rma", "ntp")
    )
    has_range = np.isin(np.abs(mode), (1, 2)) & (high > low) & (low > 0)
    low, high = np.where(has_range, (low, high), np.nan)
    step = (high - low) / np.maximum(count - 1, 1)
    magnetising = _joined(tables, lambda table: table.ground[0])
    return Taps(
        end=np.zeros(len(ratio), np.int64),
        ratio=ratio,
        lowest=low,
        highest=high,
        step=step,
        neutral=np.round((1 - low) / step, 9),
        magnetising=magnetising,
    )


def _branch_rows(tables: list[BranchTable]) -> Rows:
    elements, first = [], 0
    for table in tables:
        elements.append(
            Elements(
                kind=table.kind,
                ids=table.ids,
                position=first + np.arange(len(table.ids)),
                names=table.names,
            )
        )
        first += len(table.ids)
    return Rows(tuple(elements), "line")


def _buses(
    buses: BusTable, transformers: Transformers, kind: Ints, demands: Demands, shunt: Complexes
) -> Buses:
    star_vm, star_va = transformers.star_voltages()
    size, none = buses.size + len(star_vm), np.zeros(len(star_vm))
    load, zip_load = demands.at_buses(demands.power, size)
    return Buses(
        kind=np.concatenate((kind, np.full(len(star_vm), PQ))),
        load=load,
        zip_load=zip_load,
        shunt=np.concatenate((shunt, none)),
        vm=np.concatenate((buses.vm, star_vm)),
        va=np.concatenate((buses.va, star_va)),
        base_kv=np.concatenate((buses.base_kv, none)),
        area=np.concatenate((buses.records.numbers("area", 1.0), none)),
        slack_weight=np.zeros(size),
    )


def _nodes(branches: Branches, size: int) -> Ints:
    """For each bus, the first of those that lines without impedance join it to."""
    joins = branches.in_service & (branches.impedance[0] == NO_IMPEDANCE) & (branches.changer == 0)
    return roots_of(size, branches.from_bus, branches.to_bus, joins)


def _warn_of_the_rest(file: GridFile) -> None:
    for section, status, title in _LEFT_OUT:
        records = file[section]
        is_machine = section == "indmach"
        names = (
            map("-".join, zip(records.texts("ibus"), records.texts("imid", "1"), strict=True))
            if is_machine
            else records.texts("name")
        )
        is_on = records.numbers(status, 0.0 if section == "ntermdc" else 1.0) != 0
        is_on &= ~is_shunt_device(records) if section == "facts" else True
        if found := [repr(name) for name, on in zip(names, is_on, strict=True) if on]:
            warn(f"{title} {listing(found, len(found), 20)}: in service, but not modelled")
    units, branches, droops = file["generator"], file["acline"], file["voltagedroop"]
    acting = set(compress(droops.texts("name"), droops.numbers("status", 1.0) != 0))
    follows = np.isin(units.texts("droopname"), list(acting)) & units.in_service()
    if found := list(compress(units.texts("ibus"), follows)):
        place = listing(found, len(found), 20)
        warn(f"the machine at bus {place}: its voltage droop is not modelled, so it holds its VS")
    ends = map("-".join, zip(branches.texts("ibus"), branches.texts("jbus"), strict=True))
    if found := list(compress(ends, branches.numbers("bp", 0.0) != 0)):
        warn(f"line {listing(found, len(found), 20)}: its bypass is not modelled")
