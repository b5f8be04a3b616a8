"""pandapower's own loops around `runpp`."""

import copy
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.contingency import run_contingency
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import ciflow
from ciflow.sparse import workspace
from tests import built_in
from tests.grids import BOTH
from tests.nets import assert_same_results, ring, solved

BATCH_READ = [("res_bus", "vm_pu"), ("res_line", "loading_percent")]
TABLE_READ = [*BATCH_READ, ("res_ext_grid", "p_mw")]


def logged(net, algorithm, factors, variables, **options):
    net = copy.deepcopy(net)
    profile = DFData(pd.DataFrame(np.outer(factors, net.load.p_mw), columns=net.load.index))
    ConstControl(net, "load", "p_mw", net.load.index, net.load.index, profile)
    writer = OutputWriter(net, output_path=None, log_variables=list(variables))
    run_timeseries(net, range(len(factors)), algorithm=algorithm, verbose=False, **options)
    return {f"{table}.{column}": writer.output[f"{table}.{column}"] for table, column in variables}


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", BOTH)
@pytest.mark.parametrize("variables", [BATCH_READ, [*TABLE_READ, ("trafo", "tap_pos")]])
def test_a_time_series_logs_what_nr_does_and_reuses_its_ordering(algorithm, variables, monkeypatch):
    net = built_in.create_cigre_network_mv()
    net.switch.closed = True
    net.trafo[["tap_neutral", "tap_min", "tap_max", "tap_pos", "tap_step_percent"]] = (
        0,
        -9,
        9,
        0,
        1.5,
    )
    net.trafo[["tap_side", "tap_changer_type"]] = "hv", "Ratio"
    if len(variables) > 2:
        DiscreteTapControl(net, 0, 1.0, 1.02)
    factors = [0.2, 0.6, 1.0, 1.5, 1.9, 0.4]
    theirs = logged(net, "nr", factors, variables, lightsim2grid=False)
    orderings = []
    order = workspace.minimum_degree
    monkeypatch.setattr(workspace, "minimum_degree", lambda p: orderings.append(p) or order(p))
    for name, table in logged(net, algorithm, factors, variables).items():
        np.testing.assert_allclose(table, theirs[name], atol=1e-5)
        assert table.nunique().max() > 1
    assert len(orderings) == 2  # For runpp's steps, and for the batch.


@pytest.mark.parametrize("variables", [BATCH_READ, TABLE_READ])
@pytest.mark.parametrize("bad", [1, 3])
def test_a_diverged_time_step_spoils_no_other(variables, bad):
    factors = np.array([1.0, 1.1, 1.2, 1.3])
    theirs = logged(ring(), "nr", factors, variables)["res_bus.vm_pu"]
    factors[bad] = 1e3
    ours = logged(ring(), "ci_nr", factors, variables, continue_on_divergence=True)["res_bus.vm_pu"]
    np.testing.assert_allclose(ours.drop(bad), theirs.drop(bad), atol=1e-7)
    assert not (ours.loc[bad] > 0).any()


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", BOTH)
def test_run_control_ends_at_the_taps_and_results_of_nr(algorithm):
    net = built_in.mv_oberrhein()
    for trafo in net.trafo.index:
        DiscreteTapControl(net, trafo, 0.99, 1.01)
    ours, theirs = (solved(net, a, run_control=True) for a in (algorithm, "nr"))
    assert ours._options["algorithm"] == algorithm
    assert (
        ours.trafo.tap_pos.tolist() == theirs.trafo.tap_pos.tolist() != net.trafo.tap_pos.tolist()
    )
    assert_same_results(ours, theirs)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", BOTH)
def test_run_contingency_finds_the_extremes_of_nr(algorithm):
    net = built_in.case14()
    outages = {"line": {"index": net.line.index}, "trafo": {"index": net.trafo.index}}
    ours, theirs = (
        run_contingency(copy.deepcopy(net), outages, algorithm=a) for a in (algorithm, "nr")
    )
    for table in ("bus", "line", "trafo"):
        for name in theirs[table]:
            if name.endswith(("vm_pu", "loading_percent")):
                np.testing.assert_allclose(ours[table][name], theirs[table][name], atol=1e-6)


@pytest.mark.parametrize("loop", ["run_contingency", "run_timeseries"])
def test_loops_on_several_threads_leave_the_warning_filters_as_they_were(loop):
    def run(net):
        if loop == "run_timeseries":
            logged(net, "ci_nr", np.linspace(0.5, 1.0, 8), BATCH_READ)
        else:
            run_contingency(net, {"line": {"index": net.line.index}}, algorithm="ci_nr")

    run(built_in.case14())  # The first call imports modules, which may add filters.
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(run, [built_in.case14() for _ in range(16)]))
    assert warnings.filters == before


def test_recycling_another_algorithms_solve_runs_the_one_asked_for(monkeypatch):
    net = solved(ring(), "nr")
    net.load.p_mw *= 2
    wanted = solved(net, "nr")
    monkeypatch.setattr("pandapower.powerflow._run_newton_raphson_pf", None)
    pp.runpp(net, algorithm="rect_nr", recycle={"bus_pq": True, "gen": False, "trafo": False})
    assert_same_results(net, wanted)


@pytest.mark.parametrize("variables", [BATCH_READ, TABLE_READ])
@pytest.mark.parametrize("gaps", [[0], [1], [2, 3]])
def test_a_gap_in_a_profile_fails_its_step_alone(variables, gaps):
    factors = np.array([1.0, 1.1, 1.2, 1.3])
    theirs = logged(ring(), "nr", factors, variables)["res_bus.vm_pu"]
    factors[gaps] = np.nan
    ours = logged(ring(), "ci_nr", factors, variables, continue_on_divergence=True)["res_bus.vm_pu"]
    np.testing.assert_allclose(ours.drop(gaps), theirs.drop(gaps), atol=1e-7)
    assert not (ours.loc[gaps] > 0).any(axis=None)


@pytest.mark.parametrize("stored", [False, True])
def test_each_step_is_logged_with_the_taps_of_its_single_solve(stored):
    net, factors = built_in.mv_oberrhein(), [0.2, 1.0, 1.5]
    options = {"controls": [ciflow.TapChanger(trafo, vm_pu=1.0) for trafo in net.trafo.index]}
    wanted = []
    for factor in factors:
        step = copy.deepcopy(net)
        step.load.p_mw *= factor
        wanted.append(solved(step, "ci_nr", **options).res_trafo.loading_percent)
    if stored:
        pp.set_user_pf_options(net, controls=options.pop("controls"))
    (got,) = logged(net, "ci_nr", factors, [("res_trafo", "loading_percent")], **options).values()
    np.testing.assert_allclose(got, wanted, atol=1e-4)


@pytest.mark.slow
def test_spawned_workers_solve_their_outages():
    code = """
import multiprocessing, numpy as np, pandapower.networks as pn
from pandapower.contingency.contingency_parallel import run_contingency_parallel as run
import ciflow
multiprocessing.set_start_method("spawn")
cases = {"line": {"index": [1, 2, 4]}}
found = [run(pn.case9(), cases, n_procs=n, algorithm="ci_nr") for n in (1, 2)]
np.testing.assert_allclose(*(each["bus"]["min_vm_pu"] for each in found))
"""
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], check=True)
