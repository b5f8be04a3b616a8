"""AC power flow by current injection, for pandapower and PYPOWER.

Importing ciflow is all the set-up that `pp.runpp(net, algorithm="ci_nr")` needs. `solve` takes
case files, PYPOWER dicts and pandapower nets directly.
"""

from pkgutil import extend_path

# Python started in a checkout finds this folder first; the adapters are in the installed one.
__path__ = extend_path(__path__, __name__)
__version__ = "0.1.0"

from ciflow.adapters.api.analysis import BusImpedance, jacobian, trace_pv_curve
from ciflow.adapters.api.batches import (
    solve_contingencies,
    solve_series,
    stream_contingencies,
    stream_series,
)
from ciflow.adapters.api.margins.hosting import hosting_capacity
from ciflow.adapters.api.margins.nomogram import trace_nomogram
from ciflow.adapters.api.pypower import newtonpf, runpf
from ciflow.adapters.api.security import check_security
from ciflow.adapters.api.sensitivities import sensitivities, voltage_sensitivities
from ciflow.adapters.api.solving import Solver, solve
from ciflow.adapters.api.sources import load
from ciflow.adapters.lists.changes import Change
from ciflow.adapters.matpower.read import read_case
from ciflow.adapters.pandapower.hook import register as _register
from ciflow.adapters.results.batch_result import BatchResult
from ciflow.adapters.results.nomogram import Nomogram
from ciflow.adapters.results.pv_curve import PVCurve
from ciflow.adapters.results.result import Result
from ciflow.adapters.results.security.report import SecurityReport
from ciflow.controls.hvdc import Converter, HvdcLink
from ciflow.controls.interchange import AreaInterchange, LineFlow
from ciflow.controls.inverter_curves import VoltVar, VoltWatt
from ciflow.controls.phase_shifter import PhaseShifter
from ciflow.controls.remote_voltage import RemoteVoltage
from ciflow.controls.switched_shunt import SwitchedShunt
from ciflow.controls.tap_changer import TapChanger
from ciflow.errors import CaseError, CaseWarning, ConvergenceError, Diagnosis
from ciflow.grid.network import Network
from ciflow.validation.comparison.trials import compare

__all__ = [
    "AreaInterchange",
    "BatchResult",
    "BusImpedance",
    "CaseError",
    "CaseWarning",
    "Change",
    "ConvergenceError",
    "Converter",
    "Diagnosis",
    "HvdcLink",
    "LineFlow",
    "Network",
    "Nomogram",
    "PVCurve",
    "PhaseShifter",
    "RemoteVoltage",
    "Result",
    "SecurityReport",
    "Solver",
    "SwitchedShunt",
    "TapChanger",
    "VoltVar",
    "VoltWatt",
    "check_security",
    "compare",
    "hosting_capacity",
    "jacobian",
    "load",
    "newtonpf",
    "read_case",
    "runpf",
    "sensitivities",
    "solve",
    "solve_contingencies",
    "solve_series",
    "stream_contingencies",
    "stream_series",
    "trace_nomogram",
    "trace_pv_curve",
    "voltage_sensitivities",
]

_register()
