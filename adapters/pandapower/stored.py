"""What pandapower's Newton leaves in the ppc's "internal", made only when it is read."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from ciflow.adapters.pandapower.internals import Ppc
from ciflow.formulations.polar import POLAR
from ciflow.formulations.state import Point, State
from ciflow.grid.elements import ISOLATED, PQ, PV, SLACK
from ciflow.grid.equations import Equations
from ciflow.solving.attempt import StartAttempt
from ciflow.studies.matrices import jacobian_matrix


class LazyDict(dict[str, Any]):
    """A dict with entries that are made on first reading. Copies and pickles are plain dicts."""

    def __init__(self, ready: dict[str, Any], makers: dict[str, Callable[[], Any]]) -> None:
        super().__init__((key, value) for key, value in dict.items(ready) if key not in makers)
        self._makers = makers

    def __missing__(self, key: str) -> Any:
        value = self[key] = self._makers.pop(key)()
        return value

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or key in self._makers

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def _complete(self) -> "super":
        for key in list(self._makers):
            self[key]
        self._makers.clear()
        return super()

    def __iter__(self) -> Iterator[str]:
        return iter(self.keys())

    def __len__(self) -> int:
        return len(self.keys())

    def keys(self) -> Any:
        return self._complete().keys()  # type: ignore[attr-defined]

    def values(self) -> Any:
        return self._complete().values()  # type: ignore[attr-defined]

    def items(self) -> Any:
        return self._complete().items()  # type: ignore[attr-defined]

    def copy(self) -> dict[str, Any]:
        return dict(self.items())

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return dict, (self.copy(),)


def internal_variables(ppc: Ppc, attempt: StartAttempt) -> LazyDict:
    """In pandapower's numbering: the buses and branches that are in service, in their order."""
    state, before = attempt.state, ppc["internal"]
    size = int(np.count_nonzero(state.network.buses.kind != ISOLATED))
    iterates = attempt.record.iterates
    makers: dict[str, Callable[[], Any]] = {
        "V": lambda: state.voltage[:size],
        "Sbus": lambda: state.scheduled[:size],
        "ref": lambda: np.flatnonzero(state.network.equations.kind == SLACK),
        "pv": lambda: np.setdiff1d(np.flatnonzero(state.kind == PV), internal["ref"]),
        "pq": lambda: np.flatnonzero(state.kind == PQ),
        "Ybus": lambda: _admittance(state, size),
        "Yf": lambda: _branch_admittance(state, before["branch_is"], 0, size),
        "Yt": lambda: _branch_admittance(state, before["branch_is"], 1, size),
        "J": lambda: _polar_jacobian(state, internal["pv"], internal["pq"]),
        "Vm_it": lambda: None if iterates is None else np.abs(iterates).T[:size],
        "Va_it": lambda: None if iterates is None else np.angle(iterates).T[:size],
    }
    before = dict(dict.items(before))  # Not the last solve's makers, or all solves stay in memory.
    for table in ("gen", "branch", "svc", "tcsc", "ssc", "vsc"):
        makers[table] = lambda table=table: ppc[table][before[f"{table}_is"]]  # type: ignore[misc]
    internal = LazyDict(before, makers)
    internal.update(
        bus=ppc["bus"][:size], baseMVA=ppc["baseMVA"], T=None, r_theta_kelvin_per_mw=None
    )
    return internal


def _admittance(state: State, size: int) -> Any:
    indptr, indices = (part.astype(np.int32) for part in state.pattern[:2])
    matrix = csr_matrix((state.admittance, indices, indptr))[:size, :size].sorted_indices()
    matrix.eliminate_zeros()
    return matrix


def _branch_admittance(state: State, in_service: Any, end: int, size: int) -> Any:
    rows, branches = np.flatnonzero(in_service), state.network.branches
    columns = np.column_stack((branches.from_bus[rows], branches.to_bus[rows])).ravel()
    values = state.two_ports[rows, 2 * end : 2 * end + 2].ravel()
    return csr_matrix((values, (np.arange(len(rows)).repeat(2), columns)), (len(rows), size))


def _polar_jacobian(state: State, pv: Any, pq: Any) -> Any:
    """d(P[pv, pq], Q[pq]) / d(θ[pv, pq], |V|[pq]) at the solution, for constant-power loads."""
    matrix = state.pattern, state.admittance, state.row_norm
    equations = Equations(*matrix, state.kind, state.v_set, state.scheduled, state.zip_load[:0])
    full = jacobian_matrix(Point(equations, state.voltage), POLAR)
    chosen = np.concatenate((2 * pv, 2 * pq, 2 * pq + 1))
    per_magnitude = np.concatenate((np.ones(len(pv) + len(pq)), 1 / state.magnitude(pq)))
    return full[chosen][:, chosen].multiply(per_magnitude).tocsr()
