"""Newton's step, for any formulation and any border."""

import numpy as np

from ciflow.border.border import Border
from ciflow.compiled.arrays import Complexes, Floats
from ciflow.compiled.clock import clock
from ciflow.compiled.jit import kernel
from ciflow.formulations.common import Formulation
from ciflow.formulations.mismatch import squared
from ciflow.formulations.state import Point
from ciflow.methods.iteration import Record
from ciflow.sparse.block_lu import BlockLU
from ciflow.sparse.workspace import Workspace


class NewtonStep:
    def __init__(
        self,
        formulation: Formulation,
        point: Point,
        workspace: Workspace,
        record: Record,
        border: Border | None = None,
    ) -> None:
        self.formulation, self.point, self.border = formulation, point, border
        self._workspace, self._record = workspace, record
        self._buses = len(point.voltage)
        self._slots = border.slots if border else np.empty(0, np.int64)
        self._rhs = np.zeros(self._buses + (border.nodes if border else 0), np.complex128)
        self.lu: BlockLU | None = None

    def is_met(self, tolerance: float) -> bool:
        return self.border is None or self.border.is_met(tolerance)

    def step(self) -> bool:
        step, is_first = self.factorise(), True
        while self.border and self.border.veto(step, is_first):
            self.point.evaluate()
            step, is_first = self.factorise(), False
        self.take(step)
        return True

    def assemble(self) -> BlockLU:
        if self.border:
            return self.border.assemble(self.formulation, self._rhs)
        lu = self._workspace.lu
        self.formulation.assemble(self.point, self._workspace.tangents, lu.blocks, self._rhs)
        return lu

    def factorise(self) -> Complexes:
        """Factorise the Jacobian at the point as last evaluated, and return the full step."""
        started = clock()
        self.lu = self.assemble()
        assembled = clock()
        step = self.lu.factorise(self._rhs)
        self._record.assembly_seconds += assembled - started
        self._record.factorisation_seconds += clock() - assembled
        return step

    def take(self, step: Complexes) -> None:
        self.formulation.update(self.point.kind, self.point.voltage, step[: self._buses], 1.0)
        if self.border:
            self.border.advance(self._border_part(step))

    def response(self, equation: int) -> Complexes:
        """The step for a unit in one of the border's equations."""
        rhs = np.zeros_like(self._rhs)
        rhs[self._buses :].view(np.float64)[self._slots[equation]] = 1.0
        return self._solve(rhs)

    def relative_response(self, power: Complexes) -> Complexes:
        """d ln|V| + j dθ for more injected power."""
        rhs = np.zeros_like(self._rhs)
        rhs[: self._buses] = self.formulation.equations(self.point, slice(None), power)
        return self.changes(self._solve(rhs))[0]

    def _solve(self, rhs: Complexes) -> Complexes:
        """By the last factors; a point that needed no step has none yet."""
        if self.lu is None:
            self.factorise()
        assert self.lu is not None
        return self.lu.solve(rhs)

    def changes(self, step: Complexes) -> tuple[Complexes, Floats]:
        """What a step from the last factors means: d ln|V| + j dθ, and the border's change."""
        relative = _relative_change(self._workspace.tangents, step, self.point.voltage)
        return relative, self._border_part(step)

    def _border_part(self, vector: Complexes) -> Floats:
        return vector[self._buses :].view(np.float64)[self._slots]


@kernel
def _relative_change(tangents: Complexes, step: Complexes, voltage: Complexes) -> Complexes:
    result = np.empty_like(voltage)
    for i in range(len(voltage)):
        change = tangents[i, 0] * step[i].real + tangents[i, 1] * step[i].imag
        result[i] = change * voltage[i].conjugate() * (1.0 / squared(voltage[i]))
    return result
