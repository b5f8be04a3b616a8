"""ciflow compile"""

import pickle
from time import perf_counter

import numpy as np

import ciflow
from ciflow.adapters.api.sources import open_source
from ciflow.adapters.cli.common import reporting, say
from ciflow.compiled.clock import paused
from ciflow.compiled.jit import KERNELS
from ciflow.errors import CaseError, held_warnings
from ciflow.methods.table import ALGORITHMS
from ciflow.sparse.ordering import FITS_IN_CACHE, minimum_degree
from ciflow.sparse.pattern import graph_pattern

_CURVE = ciflow.VoltVar([0], vm_pu=[0.9, 1.1], q_pu=[0.1, -0.1], sn_mva=1.0)


def compile() -> None:
    """Compile all of ciflow now, so that no later run waits: for images and clusters."""
    with reporting():
        if any(kernel.stats.cache_path is None for kernel in KERNELS):
            raise CaseError("no folder can keep the compiled code; set NUMBA_CACHE_DIR to one")
        say("Compiling; this takes two or three minutes the first time.")
        started, paused.has_told = perf_counter(), True
        run_every_kernel()
        say(f"{len(KERNELS)} kernels are ready, after {perf_counter() - started:.0f} s.")


def run_every_kernel() -> None:
    """Real solves, because they give each kernel exactly the argument types that users' will."""
    with held_warnings():
        _run_case()
        _run_net()
        _run_loops()
        _run_feeder()
        chain = np.arange(FITS_IN_CACHE + 1)
        minimum_degree(graph_pattern(len(chain), chain[:-1], chain[1:])[0])


def _run_case() -> None:
    case = open_source("case14")
    network, load_p = ciflow.load(case), np.outer(np.linspace(0.5, 1.5, 40), case["bus"][:, 2])
    for algorithm in ALGORITHMS:
        ciflow.solve(network, algorithm=algorithm, start="flat").branch  # noqa: B018
        ciflow.solve(network, algorithm=algorithm, start="flat", keep_iterates=True)
    tap = ciflow.TapChanger(7, vm_pu=1.06)
    ciflow.solve(network, q_limits=True, release_q_limits=True, controls=[tap]).gen  # noqa: B018
    solver = ciflow.Solver(network)
    for limited in (False, False, False, True, True):
        solver.solve(q_limits=limited, load_p=load_p[20], start="last")
    solver.solve(outage=[0, ("gen", 1)]).gen  # noqa: B018
    for shared in (False, True):
        ciflow.solve_series(network, load_p=load_p, distributed_slack=shared).violations  # noqa: B018
        ciflow.solve_contingencies(network, distributed_slack=shared).violations  # noqa: B018
    remote = ciflow.RemoteVoltage([3], bus=9, vm_pu=1.05)
    ciflow.solve_contingencies(network, controls=[remote], release_q_limits=True)
    ciflow.check_security(network)
    ciflow.solve_series(network, load_p=4 * load_p)  # Some steps are past the nose.
    ciflow.solve_series(network, load_p=4 * load_p[-1:], q_limits=True)
    ciflow.trace_pv_curve(network)
    ciflow.voltage_sensitivities(network, [4])
    ciflow.solve_series(network, load_p=load_p).gradient({("bus", "vm_pu"): 1.0})
    ciflow.hosting_capacity(network, progress=False)
    ciflow.jacobian(network)
    ciflow.BusImpedance(network).columns([4])


def _run_net() -> None:
    import pandapower

    net = open_source("example_multivoltage")
    pandapower.runpp(net, algorithm="ci_nr", enforce_q_lims=True)
    pickle.dumps(net)  # This makes all that is left for pandapower's own tools.
    ciflow.solve(net)
    ciflow.Solver(net).solve(outage=("gen", 0))
    series = ciflow.solve_series(net, load_p=np.outer([0.5, 1.0], net.load["p_mw"]))
    series.table("res_bus", "p_mw")
    pandapower.runpp(net, algorithm="ci_nr", controls=[_CURVE])


def _run_loops() -> None:
    from pandapower.contingency import run_contingency
    from pandapower.control import DiscreteTapControl
    from pandapower.networks import case14
    from pandapower.timeseries import OutputWriter, run_timeseries

    net = case14()
    run_contingency(net, {"line": {"index": net.line.index}}, algorithm="ci_nr")
    net.trafo = net.trafo.assign(tap_min=-9, tap_max=9)
    DiscreteTapControl(net, 0, 0.9, 1.1)
    OutputWriter(net, output_path=None)
    run_timeseries(net, range(8), verbose=False, algorithm="ci_nr")


def _run_feeder() -> None:
    import pandapower

    net = open_source("ieee_european_lv_asymmetric")
    pandapower.create_sgen(net, net.bus.index[-1], 0.01)
    ciflow.solve(net, three_phase=True, controls=[_CURVE]).conductor  # noqa: B018
    load_p = np.full((3, len(net.asymmetric_load)), 1e-3)
    ciflow.solve_series(net, three_phase=True, asymmetric_load_p=load_p)
