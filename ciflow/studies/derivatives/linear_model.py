"""The power flow g(x, p) = 0, linearised at solutions, with outputs y(x, p) and inputs u.

The unknowns x are each bus's θ + j ln|V|, and then the border's. Inputs act only through the
`Parameters` p(u). With the Jacobian J = ∂g/∂x, and weights w of the outputs:

    forward    dp = ∂p/∂u du      J dx = -∂g/∂p dp     dy = ∂y/∂x dx + ∂y/∂p dp
    adjoint    Jᵀ λ = (∂y/∂x)ᵀ w                       d(wᵀy)/du = (wᵀ ∂y/∂p - λᵀ ∂g/∂p) ∂p/∂u

A bus's g is its power balance; where it holds θ or |V|, it is that less its set-point. The border's
unknowns c, such as taps, change parameters too: ∂p/∂c dc is part of dp in dy, and J has the rest.
"""

from collections.abc import Callable

import numpy as np

from ciflow.border.border import Border
from ciflow.compiled.arrays import Complexes, Floats, Ints
from ciflow.studies.derivatives.operating_point import OperatingPoint
from ciflow.studies.derivatives.partials import Parameters, SparsePartials, sparse, summed

# Solves with J, or with Jᵀ, in place for each [vector, node].
Solve = Callable[[Complexes], None]


class LinearModel:
    """Axis 0 has a vector for each of many rows, or any number of vectors for one row."""

    def __init__(
        self,
        point: OperatingPoint,
        outputs: SparsePartials,
        inputs: SparsePartials,
        border: Border | None = None,
    ) -> None:
        parameters = point.parameters
        self._has_balance, self._buses = point.has_balance, parameters.buses
        self._nodes = self._buses + (border.nodes if border else 0)
        # Where the border's unknowns stand among the real numbers of x.
        self._slots: Ints = 2 * self._buses + (border.slots if border else np.empty(0, np.int64))
        p_by_c, g_by_p = border_partials(parameters, border)
        y_by_p = outputs.between(0, parameters.size)
        self._y_by_x = outputs.between(parameters.size, parameters.size + self._buses)
        self._moves_set_points = bool((inputs.complex_index // self._buses == 1).any())
        # Beyond the buses' own, a parameter counts only if it changes and something depends on it.
        needed = min(_extent(inputs, p_by_c), _extent(y_by_p, g_by_p))
        self._size = size = max(needed, self._buses * (1 + self._moves_set_points))
        self._p_by_u, self._p_by_c = inputs.between(0, size), p_by_c.between(0, size)
        self._y_by_p, self._g_by_p = y_by_p.between(0, size), g_by_p.between(0, size)

    def forward(self, du: Floats, solve: Solve, dy: Floats) -> None:
        """Add to `dy` the outputs' change for the inputs' change `du`."""
        dp = np.zeros((len(du), self._size), np.complex128)
        self._p_by_u.add_product(du, dp)
        dx = np.zeros((len(du), self._nodes), np.complex128)  # Until the solve, it is -∂g/∂p dp.
        of_buses = self._of_buses(dx)
        np.multiply(self._of_buses(dp), -self._has_balance, out=of_buses)
        if self._moves_set_points:
            of_buses += self._of_buses(dp, self._buses) * (1 - self._has_balance)
        self._g_by_p.add_transposed_product(dp, dg := np.zeros((len(du), len(self._slots))))
        dx.view(np.float64)[:, self._slots] = -dg
        solve(dx)
        self._p_by_c.add_product(dx.view(np.float64).take(self._slots, axis=1), dp)
        self._y_by_x.add_transposed_product(dx, dy)
        self._y_by_p.add_transposed_product(dp, dy)

    def adjoint(self, weights: Floats, solve_transposed: Solve, gradient: Floats) -> None:
        """Add d(wᵀy)/du to `gradient`. `by_p` and `by_c` are those of wᵀy, and λ `multipliers`."""
        by_p = np.zeros((len(weights), self._size), np.complex128)
        self._y_by_p.add_product(weights, by_p)
        multipliers = np.zeros((len(weights), self._nodes), np.complex128)
        self._y_by_x.add_product(weights, multipliers)
        self._p_by_c.add_transposed_product(by_p, by_c := np.zeros((len(by_p), len(self._slots))))
        multipliers.view(np.float64)[:, self._slots] = by_c
        solve_transposed(multipliers)
        self._g_by_p.add_product(-multipliers.view(np.float64).take(self._slots, axis=1), by_p)
        of_buses = self._of_buses(multipliers)
        if self._moves_set_points:
            np.multiply(of_buses, 1 - self._has_balance, out=self._of_buses(by_p, self._buses))
        of_buses *= self._has_balance
        self._of_buses(by_p)[:] -= of_buses
        self._p_by_u.add_transposed_product(by_p, gradient)

    def _of_buses(self, vectors: Complexes, first: int = 0) -> Floats:
        """A view, as [vector, bus, real or imaginary]."""
        return vectors.view(np.float64).reshape(len(vectors), -1, 2)[:, first : first + self._buses]


def _extent(*parts: SparsePartials) -> int:
    return 1 + max(int(part.complex_index.max(initial=0)) for part in parts)


def border_partials(
    parameters: Parameters, border: Border | None
) -> tuple[SparsePartials, SparsePartials]:
    """∂p/∂c by its unknowns, and ∂g/∂p of the equations of those that are not held."""
    p_by_c, g_by_p = [], []
    for loop, span in zip(border.loops, border.spans, strict=True) if border else ():
        (effect, by_power, *_), dispatch = loop.derivatives(), loop.dispatch_slopes()
        of_power = sparse(effect.own, parameters.of_border(effect.at), effect.value)
        of_units = sparse(dispatch.own, parameters.schedules(dispatch.at), dispatch.value)
        p_by_c.append(summed(parameters.with_balances(of_power), of_units).shifted(span.start))
        value = by_power.value * ~loop.held[by_power.own]
        g_by_p.append(sparse(span.start + by_power.own, parameters.of_border(by_power.at), value))
    return summed(*p_by_c), summed(*g_by_p)
