"""Sparse partial derivatives, for one row or for many, and the numbering of what they are by."""

from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Array, Complexes, Floats, Ints
from ciflow.compiled.jit import kernel
from ciflow.formulations.mismatch import scaled
from ciflow.grid.network import Network


class SparsePartials(NamedTuple):
    """A sparse matrix between real numbers r and complex ones z, as a list of terms.

    For an input r, a term is dz/dr = value. For an output r, it is dr = Re(conj(value) dz).
    `value` is [row, term], with one row if that serves all.
    """

    real_index: Ints
    complex_index: Ints
    value: Complexes

    def take(self, terms: Ints) -> "SparsePartials":
        if len(terms) == len(self.real_index):  # They are ascending, so these are all.
            return self
        value = self.value.take(terms, axis=1)
        return sparse(self.real_index[terms], self.complex_index[terms], value)

    def between(self, first: int, stop: int) -> "SparsePartials":
        """The terms of z[first:stop], numbered as in that slice."""
        kept = self.take(
            np.flatnonzero((first <= self.complex_index) & (self.complex_index < stop))
        )
        return kept._replace(complex_index=kept.complex_index - first)

    def renumbered(self, numbers: Ints) -> "SparsePartials":
        """r[i] becomes r[numbers[i]]. Those that get the same number add up."""
        return self._replace(real_index=numbers[self.real_index])

    def shifted(self, first: int) -> "SparsePartials":
        """r[i] becomes r[first + i]."""
        return self._replace(real_index=first + self.real_index)

    def add_product(self, dr: Floats, dz: Complexes) -> None:
        """dz += value dr, for each of the vectors that these arrays list."""
        self._require_fit(dr, dz)
        _product(self.real_index, self.complex_index, self.value, dr, dz)

    def add_transposed_product(self, dz: Complexes, dr: Floats) -> None:
        """dr += Re(conj(value) dz)."""
        self._require_fit(dr, dz)
        _transposed_product(self.real_index, self.complex_index, self.value, dz, dr)

    def _require_fit(self, dr: Floats, dz: Complexes) -> None:
        fits = len(dr) == len(dz) and len(self.value) in (1, len(dr))
        fits &= self.value.shape[1] == len(self.real_index) == len(self.complex_index)
        for index, size in ((self.real_index, dr.shape[1]), (self.complex_index, dz.shape[1])):
            fits &= bool(index.view(np.uint64).max(initial=0) < size or not len(index))
        if not fits:
            raise TypeError("the partials do not fit these arrays")


def sparse(real_index: Ints, complex_index: Ints, value: Array) -> SparsePartials:
    return SparsePartials(
        real_index=np.array(real_index, np.int64),
        complex_index=np.array(complex_index, np.int64),
        value=np.ascontiguousarray(np.atleast_2d(value), np.complex128),
    )


NO_PARTIALS = sparse(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


def summed(*matrices: SparsePartials) -> SparsePartials:
    parts = [part for part in matrices if len(part.real_index)] or [NO_PARTIALS]
    if len(parts) == 1:
        return parts[0]
    rows = max(len(part.value) for part in parts)
    values = [np.broadcast_to(part.value, (rows, len(part.real_index))) for part in parts]
    return sparse(
        np.concatenate([part.real_index for part in parts]),
        np.concatenate([part.complex_index for part in parts]),
        np.concatenate(values, axis=1),
    )


class Parameters:
    """Numbers the complex quantities that an input can change while the voltages stay.

    Parameter i is the balance of bus i: the power that it sends out, less its schedule. Then come
    each bus's set-point (θ + j ln|V|), each unit's schedule, the power into each end of a branch,
    and the logarithm of each end's rating.
    """

    def __init__(self, network: Network) -> None:
        self.network, self.buses = network, len(network.island)
        self._ends = 2 * self.buses + len(network.gens.bus)
        self.size = self._ends + 4 * len(network.two_ports)

    def set_points(self, buses: Ints) -> Ints:
        return self.buses + buses

    def schedules(self, units: Ints) -> Ints:
        return 2 * self.buses + units

    def ends(self, branches: Ints, end: Ints | int) -> Ints:
        return self._ends + 2 * branches + end

    def ratings(self, branches: Ints, end: Ints | int) -> Ints:
        return self.ends(branches + len(self.network.two_ports), end)

    def voltages(self, buses: Ints) -> Ints:
        """The unknowns θ + j ln|V| follow, so that one matrix has an output's partials by both."""
        return self.size + buses

    def of_border(self, index: Ints) -> Ints:
        """The controls' derivatives have the ends right after the buses."""
        return np.where(index < self.buses, index, index - self.buses + self._ends)

    def bus_at(self, branches: Ints, end: Ints | int) -> Ints:
        table = self.network.branches
        return np.where(end, table.to_bus[branches], table.from_bus[branches])

    def with_balances(self, partials: SparsePartials) -> SparsePartials:
        """More power into an end is more that its bus sends out."""
        of_ends = partials.between(self._ends, self._ends + 2 * len(self.network.two_ports))
        branches, end = np.divmod(of_ends.complex_index, 2)
        return summed(partials, of_ends._replace(complex_index=self.bus_at(branches, end)))


@kernel
def _product(r_index: Ints, z_index: Ints, value: Complexes, dr: Floats, dz: Complexes) -> None:
    for k in range(len(dr)):
        terms, given, result = value[k % len(value)], dr[k], dz[k]
        for t in range(len(r_index)):
            result[np.uint64(z_index[t])] += scaled(terms[t], given[np.uint64(r_index[t])])


@kernel
def _transposed_product(
    r_index: Ints, z_index: Ints, value: Complexes, dz: Complexes, dr: Floats
) -> None:
    for k in range(len(dr)):
        terms, given, result = value[k % len(value)], dz[k], dr[k]
        for t in range(len(r_index)):
            z = given[np.uint64(z_index[t])]
            result[np.uint64(r_index[t])] += terms[t].real * z.real + terms[t].imag * z.imag
