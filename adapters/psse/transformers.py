"""Two- and three-winding transformers.

Each winding is an ideal ratio at its bus, in pu of that bus's base voltage. The impedances lie
between the ratios, and the magnetising admittance at the first winding's bus.
"""

from functools import cached_property

import numpy as np

from ciflow.adapters.psse.buses import BusTable, pairs
from ciflow.adapters.psse.lines import NO_IMPEDANCE, BranchTable
from ciflow.adapters.psse.records import GridFile
from ciflow.compiled.arrays import Array, Bools, Complexes, Floats, Ints
from ciflow.errors import warn

_PAIRS = "1_2", "2_3", "3_1"
# The status that takes each winding alone out of service.
_WITHOUT = 4, 2, 3


class Transformers:
    """Arrays with three rows have one for each winding."""

    def __init__(self, file: GridFile, buses: BusTable) -> None:
        self._file, self._buses, self._records = file, buses, file["transformer"]
        records = self._records
        self.has_three: Bools = records.codes("kbus", 0) != 0
        third = buses.find(records, "kbus", optional=True)
        records.refuse(self.has_three & (third < 0), "kbus", "is not among the buses")
        self._at = np.array((buses.find(records, "ibus"), buses.find(records, "jbus"), third))
        self._status = records.codes("stat", 1, range(5))
        records.refuse(~self.has_three & (self._status > 1), "stat", "is for three windings")
        self._kv, nominal = buses.base_kv[self._at], self._each("nomv{}", 0.0)
        given = self._each("windv{}")
        with np.errstate(all="ignore"):
            # A winding's nominal voltage, and a unit of its WINDV, in pu of its bus's.
            self._nominal = np.where(nominal > 0, nominal / self._kv, 1.0)
            self._units = records.codes("cw", 1, (1, 2, 3))
            codes = self._units == 2, self._units == 3
            self._per_unit: Floats = np.select(codes, (1 / self._kv, self._nominal), 1.0)
            self._ratio = np.nan_to_num(given * self._per_unit, nan=1.0, posinf=np.inf)
        self._ratio = np.where(np.isnan(given) & (self._units == 3), self._nominal, self._ratio)
        for n, is_used in enumerate((True, True, self.has_three)):
            is_bad = (
                is_used & (self._status > 0) & ~((self._ratio[n] > 0) & (self._ratio[n] < np.inf))
            )
            records.refuse(
                is_bad, f"windv{n + 1}", "gives no ratio above 0: check its bus's BASKV too"
            )
        self._angle, self._mode = self._each("ang{}", 0.0), self._each("cod{}", 0.0)

    def _each(self, pattern: str, default: float = np.nan) -> Floats:
        names = (pattern.format(n) for n in "123")
        return np.array([self._records.numbers(name, default, needed=False) for name in names])

    def star_voltages(self) -> tuple[Floats, Floats]:
        vm, va = self._records.numbers("vmstar", 1.0), self._records.numbers("anstar", 0.0)
        return vm[self.has_three], np.radians(va[self.has_three])

    def tables(self) -> list[BranchTable]:
        """The two-winding ones, then each winding of the others, to star points after the buses."""
        records, at, three = self._records, self._at, self.has_three
        between, factor = np.array([self._impedance(pair) for pair in _PAIRS]), self._corrections()
        on_pairs = records.codes("zcod", 0, (0, 1)) == 1
        between = between * np.where(on_pairs | ~three, factor, 1.0)
        legs = (between.sum(axis=0) / 2 - between[[1, 2, 0]]) * np.where(on_pairs, 1.0, factor)
        circuits = np.array(records.texts("ckt", "1"), object)
        ids = self._buses.element_ids("trafo", list(at[:2, ~three]), list(circuits[~three]))
        second = self._ratio[1, ~three]
        tables = [
            self._table(
                "trafo", ids, 0, ~three, at[1, ~three], between[0, ~three] * second**2, second
            )
        ]
        ids = self._buses.element_ids("trafo3w", list(at[:, three]), list(circuits[three]))
        stars = self._buses.size + np.arange(len(ids))
        tables += [
            self._table(f"trafo3w_{n + 1}", ids, n, three, stars, legs[n, three], 1.0)
            for n in range(3)
        ]
        return tables

    def _table(
        self,
        kind: str,
        ids: Array,
        n: int,
        chosen: Bools,
        far: Ints,
        z: Complexes,
        far_ratio: Floats | float,
    ) -> BranchTable:
        records = self._records
        ground = np.zeros((2, len(ids)), np.complex128)
        ground[0] = self._magnetising[chosen] * (n == 0)
        ground[1] = pairs(records, "gj", "bj")[chosen]  # Version 23's.
        return BranchTable(
            kind=kind,
            ids=ids,
            names=list(np.array(records.texts("name"), object)[chosen]),
            ends=np.array((self._at[n, chosen], far)),
            impedance=np.where(np.abs(z) < abs(NO_IMPEDANCE), NO_IMPEDANCE, z),
            charging=records.numbers("bpu", 0.0)[chosen],
            ground=ground,
            in_service=((self._status != 0) & (self._status != _WITHOUT[n]))[chosen],
            rating_mva=np.array(
                [records.numbers(f"wdg{n + 1}rate{k}", 0.0)[chosen] for k in "123"]
            ),
            rated_by_current=bool(self._file["caseid"].numbers("xfrrat", 0.0)[0] > 0),
            ratio=self._ratio[n, chosen] / far_ratio,
            shift=np.radians(self._angle[n, chosen]),
            is_corrected=self._each("tab{}", 0.0)[n, chosen] > 0,
            taps={name: values[chosen] for name, values in self._tap_changer(n).items()},
        )

    def _tap_changer(self, n: int) -> dict[str, Array]:
        records, number = self._records, n + 1
        defaults = {"rma": 1.1, "rmi": 0.9, "vma": 1.1, "vmi": 0.9, "ntp": 33.0}
        taps: dict[str, Array] = {
            k: records.numbers(f"{k}{number}", v) for k, v in defaults.items()
        }
        moves_ratio = np.isin(np.abs(self._mode[n]), (1, 2))
        for limit in ("rma", "rmi"):
            taps[limit] = np.where(moves_ratio, taps[limit] * self._per_unit[n], taps[limit])
        taps["compensates"] = pairs(records, f"cr{number}", f"cx{number}") != 0
        taps["cont"] = self._buses.find(records, f"cont{number}", optional=True)
        return taps | {"ratio": self._ratio[n], "cod": self._mode[n]}

    def _own_base(self, pair: str) -> Floats:
        base = self._records.numbers(f"sbase{pair}", self._file.base_mva)
        return np.where(base > 0, base, self._file.base_mva)

    def _impedance(self, pair: str) -> Complexes:
        """On the system's base. Code 3 gives the load loss in watts, and the magnitude."""
        records, is_used = self._records, self.has_three | (pair == "1_2")
        code, base = records.codes("cz", 1, (1, 2, 3)), self._own_base(pair)
        r = records.numbers(f"r{pair}", 0.0)
        x = np.nan_to_num(records.numbers(f"x{pair}", needed=is_used))
        r = np.where(code == 3, r / 1e6 / base, r)
        records.refuse(
            is_used & (code == 3) & (abs(x) < abs(r)),
            f"x{pair}",
            "is less than the load loss makes its resistance",
        )
        x = np.where(code == 3, np.sign(x) * np.sqrt(np.abs(x * x - r * r)), x)
        impedance: Complexes = (r + 1j * x) * np.where(code == 1, 1.0, self._file.base_mva / base)
        return impedance

    @cached_property
    def _magnetising(self) -> Complexes:
        """Code 2 gives the no-load loss in watts and the exciting current, at nominal voltage."""
        given, system = pairs(self._records, "mag1", "mag2"), self._file.base_mva
        g, size = given.real / 1e6 / system, given.imag * self._own_base("1_2") / system
        tested = (g - 1j * np.sqrt(np.maximum(size * size - g * g, 0.0))) / self._nominal[0] ** 2
        return np.where(self._records.codes("cm", 1, (1, 2)) == 2, tested, given)

    def _corrections(self) -> Complexes:
        """Each winding's factor from its table, at its angle if it is a shifter, else its ratio."""
        points, numbers = self._file["impcor"], self._each("tab{}", 0.0)
        owner, tap = points.codes("itable"), points.numbers("tap", 0.0)
        values, factor = pairs(points, "refact", "imfact"), np.ones(numbers.shape, np.complex128)
        setting = np.where(np.isin(np.abs(self._mode), (3, 5)), self._angle, self._ratio)
        for number in np.unique(numbers[numbers > 0]):
            own = np.flatnonzero((owner == number) & (values != 0))
            own, users = own[np.argsort(tap[own])], numbers == number
            if len(own):
                factor[users] = np.interp(setting[users], tap[own], values[own])
            else:
                warn(f"{self._file.name} lacks the impedance correction table {number:g}")
        return factor
