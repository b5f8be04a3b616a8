"""The power flow's linear model at solutions: from causes to readings, or back (the adjoint).

The unknowns are each bus's θ + j ln|V|, and then the border's. Where a bus holds its voltage, the
equation is that this moves with its set-point.
"""

from collections.abc import Callable

import numpy as np

from ciflow.border.border import Border
from ciflow.border.protocol import Terms
from ciflow.compiled.arrays import Complexes, Floats, Ints
from ciflow.studies.derivatives.operating_point import OperatingPoint
from ciflow.studies.derivatives.output_partials import OutputPartials
from ciflow.studies.derivatives.partials import SparsePartials, sum_partials

# Solves the Jacobian, or its transpose, in place for each [k, node].
Solve = Callable[[Complexes], None]


class LinearModel:
    """Arrays are [k, number]: for many rows one k each, and for one row any number of them."""

    def __init__(
        self,
        at: OperatingPoint,
        readings: OutputPartials,
        causes: SparsePartials,
        border: Border | None = None,
    ) -> None:
        self._at, self._buses = at, at.parameters.buses
        self._nodes = self._buses + (border.nodes if border else 0)
        self._slots: Ints = 2 * self._buses + (border.slots if border else np.empty(0, np.int64))
        effects, reads = _of_border(at, border)
        self._moves_held = bool((causes.complex_index // self._buses == 1).any())
        # Beyond the buses' own, a place counts only if it is both changed and read.
        shared = min(_reach(causes, effects), _reach(readings.by_parameter, reads))
        self._size = size = max(shared, self._buses * (1 + self._moves_held))
        self._causes, self._effects = causes.truncated(size), effects.truncated(size)
        self._direct, self._reads = readings.by_parameter.truncated(size), reads.truncated(size)
        self._by_voltage = readings.by_voltage

    def forward(self, moves: Floats, solve: Solve, readings: Floats) -> None:
        """Add to `readings` how they change for these `moves` of the causes."""
        changes = np.zeros((len(moves), self._size), np.complex128)
        self._causes.add_product(moves, changes)
        unknowns = np.zeros((len(moves), self._nodes), np.complex128)
        of_buses, has_equation = self._of_buses(unknowns), self._at.has_equation
        np.multiply(self._of_buses(changes), -has_equation, out=of_buses)
        if self._moves_held:
            of_buses += self._of_buses(changes, self._buses) * (1 - has_equation)
        self._reads.add_transposed_product(
            changes, residuals := np.zeros((len(moves), len(self._slots)))
        )
        unknowns.view(np.float64)[:, self._slots] = -residuals
        solve(unknowns)
        self._effects.add_product(unknowns.view(np.float64).take(self._slots, axis=1), changes)
        self._by_voltage.add_transposed_product(unknowns, readings)
        self._direct.add_transposed_product(changes, readings)

    def adjoint(self, weights: Floats, solve_transposed: Solve, gradient: Floats) -> None:
        """Add to `gradient` that of the weighted sum of the readings, by the causes."""
        changes = np.zeros((len(weights), self._size), np.complex128)
        self._direct.add_product(weights, changes)
        multipliers = np.zeros((len(weights), self._nodes), np.complex128)
        self._by_voltage.add_product(weights, multipliers)
        self._effects.add_transposed_product(
            changes, by_unknowns := np.zeros((len(weights), len(self._slots)))
        )
        multipliers.view(np.float64)[:, self._slots] = by_unknowns
        solve_transposed(multipliers)
        self._reads.add_product(-multipliers.view(np.float64).take(self._slots, axis=1), changes)
        of_buses = self._of_buses(multipliers)
        if self._moves_held:
            np.multiply(
                of_buses, 1 - self._at.has_equation, out=self._of_buses(changes, self._buses)
            )
        of_buses *= self._at.has_equation
        self._of_buses(changes)[:] -= of_buses
        self._causes.add_transposed_product(changes, gradient)

    def _of_buses(self, vectors: Complexes, first: int = 0) -> Floats:
        """A view, as [k, bus, real or imaginary]."""
        return vectors.view(np.float64).reshape(len(vectors), -1, 2)[:, first : first + self._buses]


def _reach(*parts: SparsePartials) -> int:
    return 1 + max(int(part.complex_index.max(initial=0)) for part in parts)


def _of_border(at: OperatingPoint, border: Border | None) -> tuple[SparsePartials, SparsePartials]:
    """What its unknowns change at the places, and what its equations read there."""
    effects, reads, parameters = [], [], at.parameters

    def slopes(terms: Terms, first: int, where: Callable[[Ints], Ints]) -> SparsePartials:
        return SparsePartials.of(terms.own + first, where(terms.at), terms.value)

    for loop, span in zip(border.loops, border.spans, strict=True) if border else ():
        effect, by_power, *_ = loop.derivatives()
        effects.append(
            parameters.with_bus_balances(slopes(effect, span.start, parameters.of_border))
        )
        effects.append(slopes(loop.dispatch_slopes(), span.start, parameters.schedules))
        at_work = by_power.with_values(by_power.value * ~loop.held[by_power.own])
        reads.append(slopes(at_work, span.start, parameters.of_border))
    return sum_partials(effects), sum_partials(reads)
