"""The Jacobians as scipy matrices."""

from typing import Any

import numpy as np

from ciflow.formulations.common import Formulation
from ciflow.formulations.state import Point
from ciflow.sparse.blocks import new_blocks
from ciflow.sparse.pivoting import to_scipy


def jacobian_matrix(point: Point, formulation: Formulation) -> Any:
    """The matrix that Newton's method factorises at this point."""
    point.evaluate()
    blocks, size = new_blocks(len(point.admittance)), len(point.voltage)
    formulation.assemble(point, new_blocks(size), blocks, np.empty(size, np.complex128))
    return to_scipy(point.pattern.indptr, point.pattern.indices, blocks)
