"""A kernel's way to the formulations, whose objects it cannot hold."""

from ciflow.compiled.arrays import Complexes
from ciflow.compiled.jit import merged
from ciflow.formulations import current_injection, polar, rectangular
from ciflow.formulations.state import Point

_SCHEDULED = current_injection.SCHEDULED.number
_POLAR, _RECTANGULAR = polar.POLAR.number, rectangular.RECTANGULAR.number


@merged
def assemble(number: int, p: Point, tangents: Complexes, blocks: Complexes, rhs: Complexes) -> None:
    if number == _POLAR:
        polar.assemble(p, tangents, blocks, rhs)
    elif number == _RECTANGULAR:
        rectangular.assemble(p, tangents, blocks, rhs)
    else:
        current_injection.assemble(p, tangents, blocks, rhs, number == _SCHEDULED)


@merged
def update(number: int, p: Point, step: Complexes) -> None:
    if number == _POLAR:
        polar.update(p.kind, p.voltage, step, 1.0)
    elif number == _RECTANGULAR:
        rectangular.update(p.kind, p.voltage, step, 1.0)
    else:
        current_injection.update(p.kind, p.voltage, step, 1.0)
