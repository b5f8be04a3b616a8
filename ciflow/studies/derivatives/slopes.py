"""Sparse derivatives between real numbers and complex changes, for one row or for many."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Array, Complexes, Floats, Ints
from ciflow.compiled.jit import kernel
from ciflow.formulations.mismatch import scaled
from ciflow.grid.network import Network


class Places:
    """Numbers all that can change while the voltages stay.

    Place i is the power that bus i sends out, less its schedule. Then come what each bus holds
    (θ + j ln|V|), each unit's schedule, the power into each end of a branch, and the logarithm of
    each end's rating.
    """

    def __init__(self, network: Network) -> None:
        self.network, self.buses = network, len(network.island)
        self._ends = 2 * self.buses + len(network.gens.bus)

    def held(self, buses: Ints) -> Ints:
        return self.buses + buses

    def gens(self, units: Ints) -> Ints:
        return 2 * self.buses + units

    def ends(self, branches: Ints, end: Ints | int) -> Ints:
        return self._ends + 2 * branches + end

    def ratings(self, branches: Ints, end: Ints | int) -> Ints:
        return self.ends(branches + len(self.network.two_ports), end)

    def of_border(self, at: Ints) -> Ints:
        """The controls' derivatives have the ends right after the buses."""
        return np.where(at < self.buses, at, at - self.buses + self._ends)

    def bus_at(self, branches: Ints, end: Ints | int) -> Ints:
        table = self.network.branches
        return np.where(end, table.to_bus[branches], table.from_bus[branches])

    def with_buses(self, slopes: "Slopes") -> "Slopes":
        """More power into an end is more that its bus sends out."""
        branch, end = np.divmod(slopes.at - self._ends, 2)
        kept = np.flatnonzero((branch >= 0) & (branch < len(self.network.two_ports)))
        return joined([slopes, slopes.take(kept)._replace(at=self.bus_at(branch[kept], end[kept]))])


class Slopes(NamedTuple):
    """As a cause, a unit of the real number `own` changes the complex one `at` by `value`.

    As a reading, `own` changes by Re(conj(value) change) of `at`. `value` is [row, term], with one
    row if that serves all.
    """

    own: Ints
    at: Ints
    value: Complexes

    @classmethod
    def of(cls, own: Ints, at: Ints, value: Array) -> "Slopes":
        value = np.ascontiguousarray(np.atleast_2d(value), np.complex128)
        return cls(own=np.array(own, np.int64), at=np.array(at, np.int64), value=value)

    def take(self, terms: Ints) -> "Slopes":
        return Slopes(own=self.own[terms], at=self.at[terms], value=self.value.take(terms, axis=1))

    def before(self, place: int) -> "Slopes":
        return self.take(np.flatnonzero(self.at < place))

    def spread(self, numbers: Floats, changes: Complexes) -> None:
        """Add to `changes` [k, at] what `numbers` [k, own] cause."""
        self._require_fit(numbers, changes)
        _spread(self.own, self.at, self.value, numbers, changes)

    def collect(self, changes: Complexes, numbers: Floats) -> None:
        """The transpose: add to `numbers` what they read of `changes`."""
        self._require_fit(numbers, changes)
        _collect(self.own, self.at, self.value, changes, numbers)

    def _require_fit(self, numbers: Floats, changes: Complexes) -> None:
        fits = len(numbers) == len(changes) and len(self.value) in (1, len(numbers))
        fits &= self.value.shape[1] == len(self.own) == len(self.at)
        for index, size in ((self.own, numbers.shape[1]), (self.at, changes.shape[1])):
            fits &= bool(index.view(np.uint64).max(initial=0) < size or not len(index))
        if not fits:
            raise TypeError("the slopes do not fit these arrays")


NO_SLOPES = Slopes.of(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


def joined(parts: Sequence[Slopes]) -> Slopes:
    parts = [part for part in parts if len(part.own)] or [NO_SLOPES]
    if len(parts) == 1:
        return parts[0]
    rows = max(len(part.value) for part in parts)
    values = [np.broadcast_to(part.value, (rows, len(part.own))) for part in parts]
    return Slopes.of(
        np.concatenate([part.own for part in parts]),
        np.concatenate([part.at for part in parts]),
        np.concatenate(values, axis=1),
    )


@kernel
def _spread(own: Ints, at: Ints, value: Complexes, numbers: Floats, changes: Complexes) -> None:
    for k in range(len(numbers)):
        slopes, given, changed = value[k % len(value)], numbers[k], changes[k]
        for t in range(len(own)):
            changed[np.uint64(at[t])] += scaled(slopes[t], given[np.uint64(own[t])])


@kernel
def _collect(own: Ints, at: Ints, value: Complexes, changes: Complexes, numbers: Floats) -> None:
    for k in range(len(numbers)):
        slopes, changed, read = value[k % len(value)], changes[k], numbers[k]
        for t in range(len(own)):
            change = changed[np.uint64(at[t])]
            read[np.uint64(own[t])] += slopes[t].real * change.real + slopes[t].imag * change.imag
