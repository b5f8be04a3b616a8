"""The Jacobians as scipy matrices, and the voltage sensitivities that their factors give."""

from typing import Any

import numpy as np

from ciflow.compiled.arrays import Floats, Ints
from ciflow.formulations.common import Formulation
from ciflow.formulations.state import Point
from ciflow.solving.attempt import StartAttempt
from ciflow.sparse.blocks import new_blocks
from ciflow.sparse.pivoting import to_scipy


def jacobian_matrix(point: Point, formulation: Formulation) -> Any:
    """The matrix that Newton's method factorises at this point."""
    point.evaluate()
    blocks, size = new_blocks(len(point.admittance)), len(point.voltage)
    formulation.assemble(point, new_blocks(size), blocks, np.empty(size, np.complex128))
    return to_scipy(point.pattern.indptr, point.pattern.indices, blocks)


def magnitude_responses(solved: StartAttempt, buses: Ints, power: complex) -> Floats:
    """d|V| of all buses (rows) for `power` more at each of `buses` (columns), controls at work."""
    newton, voltage = solved.new_newton(), solved.state.voltage
    solved.state.evaluate()
    newton.factorise()
    responses = np.empty((len(voltage), len(buses)))
    for column, bus in enumerate(buses):
        injection = np.zeros_like(voltage)
        injection[bus] = power
        responses[:, column] = newton.relative_response(injection).real * np.abs(voltage)
    responses[solved.state.network.island < 0] = np.nan
    return responses
