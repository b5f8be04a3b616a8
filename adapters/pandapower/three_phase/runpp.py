"""One call of `pp.runpp_3ph` with algorithm="ci_nr"."""

from functools import partial
from math import inf
from typing import Any

from ciflow.adapters.pandapower import internals
from ciflow.adapters.pandapower.failures import NotConverged, Unsupported, in_pandapowers_terms
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.pandapower.options import net_options
from ciflow.adapters.pandapower.three_phase.feeder import read_three_phase
from ciflow.adapters.pandapower.three_phase.origin import PhaseOrigin
from ciflow.adapters.pandapower.three_phase.results import clear_phase_tables, write_phase_tables
from ciflow.controls.inverter_loop import CurveControl
from ciflow.diagnosis.remedies import for_runpp
from ciflow.errors import CaseError, warn
from ciflow.multiphase.diagnosis import diagnose_feeder, warn_of_doubts
from ciflow.multiphase.given_curves import with_curves
from ciflow.multiphase.newton import FeederNewton
from ciflow.multiphase.solving import solve_feeder
from ciflow.studies.options import StudyOptions

# Every start leads to the same solution, and ciflow's own needs no earlier result.
_STARTS = "init", "init_vm_pu", "init_va_degree"
_BALANCED_ONLY = "controls", "distributed_slack", "release_q_limits"


def run(net: Net, passed: dict[str, Any], stored: dict[str, Any]) -> None:
    """After any failure the tables are NaN, never the last results."""
    net["converged"] = False
    try:
        _solve(net, passed, stored)
        net["converged"] = True
    except CaseError as error:
        raise in_pandapowers_terms(net, error) from None
    except Unsupported as error:
        raise NotImplementedError(*error.args) from None
    finally:
        if not net["converged"]:
            clear_phase_tables(net)


def _solve(net: Net, passed: dict[str, Any], stored: dict[str, Any]) -> None:
    given = ({k: v for k, v in each.items() if k not in _STARTS} for each in (passed, stored))
    options = net_options(net, *given) | {"mode": "pf_3ph", "recycle": None}
    internals.set_options(net, options)
    curves = [each for each in options["controls"] if isinstance(each, CurveControl)]
    asked_for = options | {"controls": len(options["controls"]) > len(curves)}
    for name in filter(asked_for.get, _BALANCED_ONLY):
        if name in passed:
            raise Unsupported(f"a three-phase flow has no {name}")
        warn(f"the net's user_pf_options ask for {name}, which a three-phase flow does not have")
    feeder, model = read_three_phase(net, options, whole=bool(curves))
    if curves:
        feeder = with_curves(feeder.with_origin(PhaseOrigin.of(net, model)), curves)
    limit = options["max_iteration"]
    limit = None if "max_iteration" in options["left_open"] or limit == inf else int(limit)
    asked = StudyOptions(
        tolerance=options["tolerance_mva"],
        max_iterations=limit,
        q_limits=bool(options["enforce_q_lims"]),
    )
    newton = FeederNewton(feeder)
    outcome = solve_feeder(newton, asked, newton.given, ())
    if not outcome.converged:
        raise NotConverged.of(partial(diagnose_feeder, outcome, for_runpp), algorithm="ci_nr")
    warn_of_doubts(outcome)
    write_phase_tables(net, model, outcome)
