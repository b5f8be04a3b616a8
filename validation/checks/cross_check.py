"""Solving a case by several algorithms, and holding each solution against every check."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np

from ciflow.adapters.api.solving import Solver, solve
from ciflow.adapters.api.sources import Source, is_net, load_balanced, matpower_cases, open_source
from ciflow.adapters.matpower.frozen_case import frozen_case
from ciflow.adapters.powsybl.tables import Snapshot
from ciflow.adapters.psse.records import GridFile
from ciflow.adapters.results.feeder_result import FeederResult
from ciflow.adapters.results.result import Result
from ciflow.errors import CaseError, ConvergenceError, warn
from ciflow.grid.network import Network
from ciflow.methods.table import find_algorithm
from ciflow.multiphase.model.feeder import Feeder
from ciflow.validation.checks.answers import Check, Errors, OracleFailed
from ciflow.validation.checks.case_checks import case_checks
from ciflow.validation.checks.net_checks import net_checks

ORACLES = "pandapower", "PYPOWER", "MATPOWER", "OpenDSS"
CHECKS = *ORACLES, "balance"
# Methods that converge linearly stop just inside the tolerance, which on a weak grid leaves more
# than 1e-6 pu of error. Newton's last step lands far inside it.
_LINEAR_TOLERANCE = 1e-9


class Outcome(NamedTuple):
    """One algorithm on one case. A check that does not apply is in neither mapping."""

    case: str
    buses: int
    algorithm: str
    errors: Mapping[str, Errors]
    failed_oracles: Mapping[str, str]
    unsolved: str | None = None

    def faults(self) -> list[str]:
        """Why this is no pass; empty for a pass."""
        if self.unsolved is not None:
            return [f"no solution: {self.unsolved}"]
        faults = [
            f"{name} off by {getattr(errors, name):.1e} against {check}"
            for check, errors in self.errors.items()
            for name in errors.misses()
        ]
        if not any(oracle in self.errors for oracle in ORACLES):
            faults.append("unconfirmed, since no oracle has an answer")
        return faults


def cross_check(case: str, algorithms: Sequence[str]) -> list[Outcome]:
    """A bare name means MATPOWER's file where there is one, since that has stored answers."""
    is_linear = {name: find_algorithm(name).is_linear for name in algorithms}
    path = Path(case) if os.path.isfile(case) else matpower_cases().get(case)
    data = open_source(path or case)
    if isinstance(data, Feeder):
        # The other Newtons are for balanced grids, and count only if ci_nr is not asked for.
        chosen = ["ci_nr"] if "ci_nr" in algorithms else algorithms
        return [_feeder_outcome(case, data, algorithm) for algorithm in chosen]
    if isinstance(data, GridFile | Snapshot):
        warn(f"{case}: the oracles cannot read it, so they check the case that its solution gives")
        data, path = frozen_case(solve(cast(Source, data))._state), None
    if not is_net(data) and np.size(data.pop("dcline", ())):
        warn(f"{case}: its dcline table is left out, since the oracles ignore it")
    network = load_balanced(data)
    checks = {
        linear: net_checks(data, network, linear)
        if is_net(data)
        else case_checks(data, path, linear)
        for linear in set(is_linear.values())
    }
    failed: dict[bool, dict[str, str]] = {linear: {} for linear in checks}
    outcomes = []
    for algorithm, linear in is_linear.items():
        try:
            result = _solve(network, algorithm)
        except (ConvergenceError, CaseError, NotImplementedError) as error:
            outcomes.append(
                Outcome(
                    case=case,
                    buses=len(network.labels.bus.position),
                    algorithm=algorithm,
                    errors={},
                    failed_oracles={},
                    unsolved=str(error).partition("\n")[0],
                )
            )
        else:
            errors = _run_checks(checks[linear], result, failed[linear])
            outcomes.append(
                Outcome(
                    case=case,
                    buses=len(network.labels.bus.position),
                    algorithm=algorithm,
                    errors=errors,
                    failed_oracles=failed[linear],
                )
            )
    return outcomes


def _feeder_outcome(case: str, feeder: Feeder, algorithm: str) -> Outcome:
    from ciflow.validation.checks.feeder_checks import check_feeder

    try:
        result = solve(feeder, algorithm=algorithm)
        assert isinstance(result, FeederResult)
        return Outcome(
            case=case,
            buses=len(feeder.labels.bus.position),
            algorithm=algorithm,
            errors={"OpenDSS": check_feeder(Path(case), result)},
            failed_oracles={},
        )
    except (ConvergenceError, NotImplementedError) as error:
        return Outcome(
            case=case,
            buses=len(feeder.labels.bus.position),
            algorithm=algorithm,
            errors={},
            failed_oracles={},
            unsolved=str(error).partition("\n")[0],
        )
    except OracleFailed as failure:
        return Outcome(
            case=case,
            buses=len(feeder.labels.bus.position),
            algorithm=algorithm,
            errors={},
            failed_oracles={"OpenDSS": str(failure)},
        )


def _solve(network: Network, algorithm: str) -> Result:
    solver = Solver(network, algorithm=algorithm)
    if find_algorithm(algorithm).method is None:
        return solver.solve()
    return solver.solve(tolerance=_LINEAR_TOLERANCE)


def _run_checks(
    checks: Mapping[str, Check], result: Result, failed: dict[str, str]
) -> dict[str, Errors]:
    """An oracle that fails is noted in `failed`, and not run again."""
    errors = {}
    for name, check in checks.items():
        if name not in failed:
            try:
                errors[name] = check(result)
            except OracleFailed as failure:
                failed[name] = str(failure)
    return errors
