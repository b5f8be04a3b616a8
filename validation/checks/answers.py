"""A power flow's answer as plain arrays, and how far two answers lie apart."""

from collections.abc import Callable, Mapping
from math import inf
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.matpower import columns as c
from ciflow.adapters.results.result import Result
from ciflow.compiled.arrays import Array, Complexes, Floats
from ciflow.validation.checks.grid import ISOLATED


class Answer(NamedTuple):
    """In the source's rows; pu, degrees and MVA. A de-energised bus has NaN.

    `flows` has the from ends in row 0 and the to ends in row 1.
    """

    vm: Floats
    va: Floats
    generation: Complexes
    flows: Complexes
    losses: float


class Errors(NamedTuple):
    """The largest differences: pu, degrees, and MW or Mvar."""

    vm: float
    va: float
    generation: float
    flows: float
    losses: float

    def misses(self) -> list[str]:
        """The quantities that are out of tolerance."""
        limits = zip(self._fields, self, TOLERANCES, strict=True)
        return [name for name, error, limit in limits if not error <= limit]


TOLERANCES = Errors(vm=1e-6, va=1e-4, generation=1e-3, flows=1e-3, losses=1e-3)

Check = Callable[[Result], Errors]


class OracleFailed(Exception):
    """Another program found no answer to compare with."""


def result_answer(result: Result) -> Answer:
    """Read from the tables that users read."""
    bus, branch = result.bus, result.branch
    flows = [power(branch, f"p_{end}_mw", f"q_{end}_mvar") for end in ("from", "to")]
    vm, va = bus["vm_pu"].to_numpy(), bus["va_degree"].to_numpy()
    return Answer(
        vm=vm,
        va=va,
        generation=power(result.gen, "p_mw", "q_mvar"),
        flows=np.array(flows),
        losses=result.losses_mw,
    )


def case_answer(solved: Mapping[str, Any]) -> Answer:
    """Read from a case as `runpf` returns it."""
    bus, gen, branch = solved["bus"], solved["gen"], solved["branch"]
    vm, va = np.where(bus[:, c.BUS_TYPE] == ISOLATED, np.nan, bus[:, (c.VM, c.VA)].T)
    flows = (branch[:, (c.PF, c.PT)] + 1j * branch[:, (c.QF, c.QT)]).T
    return Answer(
        vm=vm,
        va=va,
        generation=gen[:, c.PG] + 1j * gen[:, c.QG],
        flows=flows,
        losses=float(flows.real.sum()),
    )


def power(table: Any, p_column: str, q_column: str) -> Complexes:
    values: Complexes = table[p_column].to_numpy(float) + 1j * table[q_column].to_numpy(float)
    return values


def differences(ours: Answer, theirs: Answer) -> Errors:
    """A bus that only one of the two supplies makes the error infinite."""
    supplied = ~(np.isnan(ours.vm) & np.isnan(theirs.vm))
    return Errors(
        vm=largest((ours.vm - theirs.vm)[supplied]),
        va=largest_angle((ours.va - theirs.va)[supplied]),
        generation=largest(ours.generation - theirs.generation),
        flows=largest(ours.flows - theirs.flows),
        losses=largest(ours.losses - theirs.losses),
    )


def largest(gaps: Array | float) -> float:
    """The largest real or imaginary part; infinite if any is NaN."""
    values = np.asarray(gaps)
    size = float(np.maximum(np.abs(values.real), np.abs(values.imag)).max(initial=0.0))
    return inf if np.isnan(size) else size


def largest_angle(degrees: Floats) -> float:
    return largest((degrees + 180) % 360 - 180)
