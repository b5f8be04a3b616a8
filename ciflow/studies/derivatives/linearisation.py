"""The power flow's linear model at solutions: from causes to readings, or back (the adjoint).

The unknowns are each bus's θ + j ln|V|, and then the border's. Where a bus holds its voltage, the
equation is that this moves with its set-point.
"""

from collections.abc import Callable

import numpy as np

from ciflow.border.border import Border
from ciflow.border.protocol import Terms
from ciflow.compiled.arrays import Complexes, Floats, Ints
from ciflow.studies.derivatives.operating import Operating
from ciflow.studies.derivatives.readings import Readings
from ciflow.studies.derivatives.slopes import Slopes, joined

# Solves the Jacobian, or its transpose, in place for each [k, node].
Solve = Callable[[Complexes], None]


class Linearisation:
    """Arrays are [k, number]: for many rows one k each, and for one row any number of them."""

    def __init__(
        self, at: Operating, readings: Readings, causes: Slopes, border: Border | None = None
    ) -> None:
        self._at, self._buses = at, at.places.buses
        self._nodes = self._buses + (border.nodes if border else 0)
        self._slots: Ints = 2 * self._buses + (border.slots if border else np.empty(0, np.int64))
        effects, reads = _of_border(at, border)
        self._moves_held = bool((causes.at // self._buses == 1).any())
        # Beyond the buses' own, a place counts only if it is both changed and read.
        shared = min(_reach(causes, effects), _reach(readings.direct, reads))
        self._size = size = max(shared, self._buses * (1 + self._moves_held))
        self._causes, self._effects = causes.before(size), effects.before(size)
        self._direct, self._reads = readings.direct.before(size), reads.before(size)
        self._by_voltage = readings.by_voltage

    def forward(self, moves: Floats, solve: Solve, readings: Floats) -> None:
        """Add to `readings` how they change for these `moves` of the causes."""
        changes = np.zeros((len(moves), self._size), np.complex128)
        self._causes.spread(moves, changes)
        unknowns = np.zeros((len(moves), self._nodes), np.complex128)
        of_buses, has_equation = self._of_buses(unknowns), self._at.has_equation
        np.multiply(self._of_buses(changes), -has_equation, out=of_buses)
        if self._moves_held:
            of_buses += self._of_buses(changes, self._buses) * (1 - has_equation)
        self._reads.collect(changes, residuals := np.zeros((len(moves), len(self._slots))))
        unknowns.view(np.float64)[:, self._slots] = -residuals
        solve(unknowns)
        self._effects.spread(unknowns.view(np.float64).take(self._slots, axis=1), changes)
        self._by_voltage.collect(unknowns, readings)
        self._direct.collect(changes, readings)

    def backward(self, weights: Floats, solve_transposed: Solve, gradient: Floats) -> None:
        """Add to `gradient` that of the weighted sum of the readings, by the causes."""
        changes = np.zeros((len(weights), self._size), np.complex128)
        self._direct.spread(weights, changes)
        multipliers = np.zeros((len(weights), self._nodes), np.complex128)
        self._by_voltage.spread(weights, multipliers)
        self._effects.collect(changes, by_unknowns := np.zeros((len(weights), len(self._slots))))
        multipliers.view(np.float64)[:, self._slots] = by_unknowns
        solve_transposed(multipliers)
        self._reads.spread(-multipliers.view(np.float64).take(self._slots, axis=1), changes)
        of_buses = self._of_buses(multipliers)
        if self._moves_held:
            np.multiply(
                of_buses, 1 - self._at.has_equation, out=self._of_buses(changes, self._buses)
            )
        of_buses *= self._at.has_equation
        self._of_buses(changes)[:] -= of_buses
        self._causes.collect(changes, gradient)

    def _of_buses(self, vectors: Complexes, first: int = 0) -> Floats:
        """A view, as [k, bus, real or imaginary]."""
        return vectors.view(np.float64).reshape(len(vectors), -1, 2)[:, first : first + self._buses]


def _reach(*parts: Slopes) -> int:
    return 1 + max(int(part.at.max(initial=0)) for part in parts)


def _of_border(at: Operating, border: Border | None) -> tuple[Slopes, Slopes]:
    """What its unknowns change at the places, and what its equations read there."""
    effects, reads, places = [], [], at.places

    def slopes(terms: Terms, first: int, where: Callable[[Ints], Ints]) -> Slopes:
        return Slopes.of(terms.own + first, where(terms.at), terms.value)

    for loop, span in zip(border.loops, border.spans, strict=True) if border else ():
        effect, by_power, *_ = loop.derivatives()
        effects.append(places.with_buses(slopes(effect, span.start, places.of_border)))
        effects.append(slopes(loop.dispatch_slopes(), span.start, places.gens))
        at_work = by_power.with_values(by_power.value * ~loop.held[by_power.own])
        reads.append(slopes(at_work, span.start, places.of_border))
    return joined(effects), joined(reads)
