"""Sparse derivatives between real numbers and complex changes, for one row or for many."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Array, Complexes, Floats, Ints
from ciflow.compiled.jit import kernel
from ciflow.formulations.mismatch import scaled
from ciflow.grid.network import Network


class Parameters:
    """Numbers all that can change while the voltages stay.

    Place i is the power that bus i sends out, less its schedule. Then come what each bus holds
    (θ + j ln|V|), each unit's schedule, the power into each end of a branch, and the logarithm of
    each end's rating.
    """

    def __init__(self, network: Network) -> None:
        self.network, self.buses = network, len(network.island)
        self._ends = 2 * self.buses + len(network.gens.bus)

    def set_points(self, buses: Ints) -> Ints:
        return self.buses + buses

    def schedules(self, units: Ints) -> Ints:
        return 2 * self.buses + units

    def ends(self, branches: Ints, end: Ints | int) -> Ints:
        return self._ends + 2 * branches + end

    def ratings(self, branches: Ints, end: Ints | int) -> Ints:
        return self.ends(branches + len(self.network.two_ports), end)

    def of_border(self, complex_index: Ints) -> Ints:
        """The controls' derivatives have the ends right after the buses."""
        return np.where(
            complex_index < self.buses, complex_index, complex_index - self.buses + self._ends
        )

    def bus_at(self, branches: Ints, end: Ints | int) -> Ints:
        table = self.network.branches
        return np.where(end, table.to_bus[branches], table.from_bus[branches])

    def with_bus_balances(self, partials: "SparsePartials") -> "SparsePartials":
        """More power into an end is more that its bus sends out."""
        branch, end = np.divmod(partials.complex_index - self._ends, 2)
        kept = np.flatnonzero((branch >= 0) & (branch < len(self.network.two_ports)))
        return sum_partials(
            [
                partials,
                partials.take(kept)._replace(complex_index=self.bus_at(branch[kept], end[kept])),
            ]
        )


class SparsePartials(NamedTuple):
    """As a cause, a unit of the real number `real_index` changes the complex one `complex_index` by `value`.

    As a reading, `real_index` changes by Re(conj(value) change) of `complex_index`. `value` is [row, term], with one
    row if that serves all.
    """

    real_index: Ints
    complex_index: Ints
    value: Complexes

    @classmethod
    def of(cls, real_index: Ints, complex_index: Ints, value: Array) -> "SparsePartials":
        value = np.ascontiguousarray(np.atleast_2d(value), np.complex128)
        return cls(
            real_index=np.array(real_index, np.int64),
            complex_index=np.array(complex_index, np.int64),
            value=value,
        )

    def take(self, terms: Ints) -> "SparsePartials":
        return SparsePartials(
            real_index=self.real_index[terms],
            complex_index=self.complex_index[terms],
            value=self.value.take(terms, axis=1),
        )

    def truncated(self, place: int) -> "SparsePartials":
        return self.take(np.flatnonzero(self.complex_index < place))

    def add_product(self, numbers: Floats, changes: Complexes) -> None:
        """Add to `changes` [k, at] what `numbers` [k, own] cause."""
        self._require_fit(numbers, changes)
        _product(self.real_index, self.complex_index, self.value, numbers, changes)

    def add_transposed_product(self, changes: Complexes, numbers: Floats) -> None:
        """The transpose: add to `numbers` what they read of `changes`."""
        self._require_fit(numbers, changes)
        _transposed_product(self.real_index, self.complex_index, self.value, changes, numbers)

    def _require_fit(self, numbers: Floats, changes: Complexes) -> None:
        fits = len(numbers) == len(changes) and len(self.value) in (1, len(numbers))
        fits &= self.value.shape[1] == len(self.real_index) == len(self.complex_index)
        for index, size in (
            (self.real_index, numbers.shape[1]),
            (self.complex_index, changes.shape[1]),
        ):
            fits &= bool(index.view(np.uint64).max(initial=0) < size or not len(index))
        if not fits:
            raise TypeError("the slopes do not fit these arrays")


NO_PARTIALS = SparsePartials.of(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


def sum_partials(parts: Sequence[SparsePartials]) -> SparsePartials:
    parts = [part for part in parts if len(part.real_index)] or [NO_PARTIALS]
    if len(parts) == 1:
        return parts[0]
    rows = max(len(part.value) for part in parts)
    values = [np.broadcast_to(part.value, (rows, len(part.real_index))) for part in parts]
    return SparsePartials.of(
        np.concatenate([part.real_index for part in parts]),
        np.concatenate([part.complex_index for part in parts]),
        np.concatenate(values, axis=1),
    )


@kernel
def _product(
    real_index: Ints, complex_index: Ints, value: Complexes, numbers: Floats, changes: Complexes
) -> None:
    for k in range(len(numbers)):
        partials, given, changed = value[k % len(value)], numbers[k], changes[k]
        for t in range(len(real_index)):
            changed[np.uint64(complex_index[t])] += scaled(
                partials[t], given[np.uint64(real_index[t])]
            )


@kernel
def _transposed_product(
    real_index: Ints, complex_index: Ints, value: Complexes, changes: Complexes, numbers: Floats
) -> None:
    for k in range(len(numbers)):
        partials, changed, read = value[k % len(value)], changes[k], numbers[k]
        for t in range(len(real_index)):
            change = changed[np.uint64(complex_index[t])]
            read[np.uint64(real_index[t])] += (
                partials[t].real * change.real + partials[t].imag * change.imag
            )
