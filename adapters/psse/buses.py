"""Buses, with their loads and shunts."""

from collections import Counter

import numpy as np

from ciflow.adapters.matpower.origin import BusParts
from ciflow.adapters.psse.records import GridFile, Records
from ciflow.compiled.arrays import Array, Complexes, Ints, sum_at
from ciflow.errors import CaseError, warn
from ciflow.grid.elements import Demands
from ciflow.grid.labels import Elements, Rows, listing

# A load whose parts cancel at 1 pu is given this much, in pu, so that they are shares of something.
_LEAST_LOAD = 1e-14


class BusTable:
    def __init__(self, file: GridFile) -> None:
        self.records = records = file["bus"]
        if not len(records):
            raise CaseError(f"{file.name}: it has no buses")
        self.ids, self.size = records.codes("ibus"), len(records)
        records.refuse(self.ids <= 0, "ibus", "must be above 0")
        self._order = np.argsort(self.ids, kind="stable")
        is_repeated = np.zeros(self.size, bool)
        is_repeated[self._order[1:]] = np.diff(self.ids[self._order]) == 0
        records.refuse(is_repeated, "ibus", "is the number of an earlier bus")
        self.kind = records.codes("ide", 1, (1, 2, 3, 4))
        self.base_kv = records.numbers("baskv", 0.0)
        self.vm, self.va = records.numbers("vm", 1.0), np.radians(records.numbers("va", 0.0))
        table = Elements(
            kind="bus", ids=self.ids, position=np.arange(self.size), names=records.texts("name")
        )
        self.rows = Rows((table,), "bus")

    def find(self, records: Records, name: str, optional: bool = False) -> Ints:
        """The rows of the buses in a field, whose sign is a flag. If `optional`, -1 for none."""
        numbers = np.abs(records.codes(name, 0 if optional else np.nan))
        found = self._order.take(
            np.searchsorted(self.ids, numbers, sorter=self._order), mode="clip"
        )
        is_known = self.ids[found] == numbers
        if not optional:
            records.refuse(~is_known, name, "is not among the buses")
        return np.where(is_known, found, -1)

    def element_ids(self, kind: str, buses: list[Ints], own: list[str]) -> Array:
        """Bus numbers and the element's own id, as in 101-102-1. A repeat gets #2."""
        columns = (self.ids[rows].tolist() for rows in buses)
        ids = ["-".join(map(str, parts)) for parts in zip(*columns, own, strict=True)]
        if repeated := [id_ for id_, count in Counter(ids).items() if count > 1]:
            warn(f"there is more than one {kind} {listing(repeated, len(repeated))}; all are kept")
            seen = Counter[str]()
            for k, id_ in enumerate(ids):
                seen[id_] += 1
                ids[k] = id_ if seen[id_] == 1 else f"{id_}#{seen[id_]}"
        return np.array(ids, object)


def pairs(records: Records, real: str, imaginary: str) -> Complexes:
    return records.numbers(real, 0.0) + 1j * records.numbers(imaginary, 0.0)


def bus_parts(file: GridFile, buses: BusTable) -> dict[str, BusParts]:
    """The switched shunts are as the file has them."""

    def listed(section: str, id_field: str, power: Array) -> BusParts:
        records = file[section]
        return BusParts(
            bus=buses.find(records, "ibus"),
            ids=records.texts(id_field, "1"),
            power_mva=power * records.in_service(),
        )

    fixed = listed("fixshunt", "shntid", pairs(file["fixshunt"], "gl", "bl"))
    own = pairs(buses.records, "gl", "bl")  # Version 30's.
    at = np.flatnonzero(own)
    return {
        "LOAD": listed("load", "loadid", np.sum(_load_parts(file["load"]), axis=0)),
        "SHUNT": BusParts(
            bus=np.concatenate((at, fixed.bus)),
            ids=["1"] * len(at) + fixed.ids,
            power_mva=np.concatenate((own[at], fixed.power_mva)),
        ),
        "SWSHUNT": listed("swshunt", "shntid", 1j * file["swshunt"].numbers("binit", 0.0)),
    }


def shunts(parts: dict[str, BusParts], size: int) -> Complexes:
    """At each bus, in MW and Mvar."""
    each = (sum_at(parts[kind].bus, parts[kind].power_mva, size) for kind in ("SHUNT", "SWSHUNT"))
    return np.asarray(sum(each), np.complex128)


def _load_parts(records: Records) -> tuple[Complexes, Complexes, Complexes]:
    """Of constant power, current and admittance."""
    own = pairs(records, "dgenp", "dgenq") * (records.codes("dgenm", 0) > 0)
    # YQ counts as a shunt's does, and so is negative for an inductive load.
    admittance = pairs(records, "yp", "yq").conj()
    return pairs(records, "pl", "ql") - own, pairs(records, "ip", "iq"), admittance


def loads(file: GridFile, buses: BusTable) -> Demands:
    """One for each bus, as in a case: all that it takes at 1 pu, less any generation among it."""
    records, size = file["load"], buses.size
    at, scale = buses.find(records, "ibus"), records.in_service() / file.base_mva
    power, current, impedance = (sum_at(at, part * scale, size) for part in _load_parts(records))
    power += current + impedance
    shares = np.empty((0, 2), np.complex128)
    if current.any() or impedance.any():
        numbers = power.view(np.float64).reshape(-1, 1, 2)
        numbers[numbers == 0] = _LEAST_LOAD
        both = np.column_stack((current, impedance)).view(np.float64).reshape(-1, 2, 2)
        shares = (both / numbers).reshape(-1, 4).view(np.complex128)
    unlimited = np.full(size, np.inf)
    return Demands(
        rows=buses.rows,
        bus=np.arange(size),
        power=power,
        factor=np.ones(size),
        zip_share=shares,
        q_min=-unlimited,
        q_max=unlimited,
        generates=np.zeros(size, bool),
    )
