"""Every study with random options, on every kind of worker, beside single solves and the others."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings

import ciflow
from ciflow.studies.study import Study
from tests.full_nets import full_net
from tests.grids import random_case, seeds
from tests.nets import random_curves, random_net
from tests.profiles import Tables

pytestmark = pytest.mark.filterwarnings("ignore::ciflow.CaseWarning")
STEPS, KEY = 3, ["row", "kind", "element", "index"]
OF_ROWS = "status", "voltage", "loading_percent", "load_lost_mw", "violations"
OF_REPORTS = "violations", "base_violations", "by_outage", "by_element"


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        yield client


@pytest.fixture(autouse=True, scope="module")
def several_chunks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Study, "chunk_rows", lambda *_: 8)
        yield


class Problem:
    """A case or a net with tight limits, and random options, outages and profiles for it."""

    def __init__(self, seed):
        rng = self.rng = np.random.default_rng(seed)
        self.options = {
            "q_limits": [False, True, 2][rng.integers(3)],
            "release_q_limits": rng.random() < 0.3,
            "distributed_slack": bool(rng.random() < 0.3),
            "new_slack": rng.random() < 0.5,
            "tolerance": 1e-9,
        }
        elements = self._case(seed) if seed % 2 else self._net(seed)
        picks = [rng.choice(len(elements), rng.choice([1, 1, 2])) for _ in range(12)]
        self.outages = [[elements[k] for k in pick] for pick in picks]

    def _case(self, seed):
        data = self.source = random_case(seed)
        data["branch"][:, 5] = self.rng.uniform(10, 120, len(data["branch"]))
        data["branch"][:, 6], data["bus"][:, 11:13] = 1.2 * data["branch"][:, 5], (1.03, 0.97)
        self.buses = data["bus"][:, 0].astype(int).tolist()
        self.loads = self.buses
        self.profiles = {("load", "p_mw"): self._around(data["bus"][:, 2], self.buses)}
        sizes = {"branch": len(data["branch"]), "gen": len(data["gen"])}
        found = [(kind, k) for kind, size in sizes.items() for k in range(size)]
        return [*found, ("bus", self.buses[-1]), ("load", self.buses[1])]

    def _net(self, seed):
        net = self.source = full_net(seed, facts=False) if seed % 4 else random_net(seed)
        most = self.rng.uniform(5, 60, len(net.line))
        net.line["max_loading_percent"], net.switch["in_ka"] = most, 0.05
        net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.97, 1.03
        self.options["controls"] = random_curves(net, seed) if self.rng.random() < 0.3 else ()
        self.buses, self.loads = net.bus.index.tolist(), net.load.index[net.load.in_service]
        self.profiles = {
            ("load", "p_mw"): self._around(net.load.p_mw, net.load.index),
            ("line", "max_loading_percent"): self._around(most, net.line.index),
        }
        kinds = "line", "line", "trafo", "gen", "ext_grid", "load", "switch"
        return [(kind, id_) for kind in kinds for id_ in net[kind].index.tolist()]

    def _around(self, values, ids):
        return pd.DataFrame(np.outer(self.rng.uniform(0.6, 1.2, STEPS), values), columns=ids)

    def solve(self, outage=None, step=None, **more):
        """None if there is no operating point."""
        values = {} if step is None else {k: x.iloc[step] for k, x in self.profiles.items()}
        try:
            result = ciflow.solve(
                self.source, outage=outage, profiles=values, **self.options, **more
            )
        except (ciflow.ConvergenceError, ciflow.CaseError):
            return None
        return None if result.low_voltage else result

    def studies(self, workers):
        source, options, loads = self.source, self.options | {"workers": workers}, self.loads
        every_step = {k: pd.concat([x] * 4, ignore_index=True) for k, x in self.profiles.items()}
        x, y = {"load_p": {loads[0]: 1.0}}, {"load_q": {loads[-1]: 1.0}}
        return {
            "series": ciflow.solve_series(
                source, profiles=every_step, outages=self.outages, **options
            ),
            "outages": ciflow.solve_contingencies(
                source, outages=self.outages, ratings="auto", **options
            ),
            "security": ciflow.check_security(
                source, self.outages, profiles=self.profiles, **options
            ),
            "hosting": ciflow.hosting_capacity(
                source, self.buses[:3], outages=self.outages[:2], **options
            ),
            "nomogram": ciflow.trace_nomogram(source, x, y, **options),
        }


def tables_of(found):
    tables = [getattr(found[kind], name) for kind in ("series", "outages") for name in OF_ROWS]
    tables += [getattr(found["security"], name) for name in OF_REPORTS]
    return [pd.DataFrame(x) for x in (*tables, found["hosting"], found["nomogram"].points)]


def assert_same_tables(got, wanted):
    for own, other in zip(tables_of(got), tables_of(wanted), strict=True):
        pd.testing.assert_frame_equal(own, other, check_exact=True)


def assert_same_violations(got, wanted, key=KEY):
    got, wanted = (x.astype({"index": str}).set_index(key).sort_index() for x in (got, wanted))
    assert got.index.tolist() == wanted.index.tolist()
    for column in ("value", "limit"):
        np.testing.assert_allclose(*(x[column].to_numpy(float) for x in (got, wanted)), 1e-6, 1e-4)


def assert_rows_are_solves(study, results):
    tables = Tables(study)
    assert study.converged.tolist() == [result is not None for result in results]
    for row in np.flatnonzero(study.converged):
        for name in ("bus", "gen"):
            tables.assert_row(row, name, getattr(results[row], name))
        own = study.violations[study.violations["row"] == row]
        assert_same_violations(own, results[row].violations, KEY[1:])
        assert study.new_slacks[row] == results[row].new_slacks


def assert_report_is_of_solves(report, problem):
    """The rule for what is new or worse, written out."""
    found, unsolved = [], np.zeros(len(problem.outages), int)
    for step in range(STEPS):
        intact = problem.solve(step=step, ratings="auto")
        before = intact.violations.set_index(KEY[1:])["value"].to_dict() if intact else {}
        for row, outage in enumerate(problem.outages):
            if (result := problem.solve(outage, step, ratings="auto")) is None:
                unsolved[row] += 1
                continue
            for own in result.violations.to_dict("records"):
                change = own["value"] - before.get(tuple(own[name] for name in KEY[1:]), np.nan)
                allowed = 1.0 if own["kind"] == "overload" else 0.001
                if not change * (-1 if own["kind"] == "undervoltage" else 1) <= allowed:
                    found.append(own | {"row": row})
    assert report.by_outage.sort_values("row")["unsolved_steps"].tolist() == unsolved.tolist()
    wanted = pd.DataFrame(found, columns=[*KEY, "value", "limit", "excess_percent"])
    wanted = wanted.sort_values("excess_percent").drop_duplicates(KEY, keep="last")
    assert_same_violations(report.violations, wanted)
    worst = report.violations.groupby(["element", "index"])["excess_percent"].max()
    assert (report.by_element["excess_percent"][worst.index] >= worst - 1e-6).all()


def assert_margins_start_from_solves(problem, hosting):
    by_label = {"none": None} | {
        " + ".join(f"{kind} {id_}" for kind, id_ in each): each for each in problem.outages[:2]
    }
    for own in hosting[hosting["element"] == "bus"].to_dict("records"):
        vm_pu = problem.solve(by_label[own["outage"]]).bus["vm_pu"]
        assert own["base_value"] == pytest.approx(vm_pu[own["index"]], abs=1e-6)


def assert_all_agree(seed, workers):
    problem = Problem(seed)
    assume(problem.solve())
    found = problem.studies(1)
    assert_same_tables(pickle.loads(pickle.dumps(found)), found)
    for each in workers:
        assert_same_tables(problem.studies(each), found)
    after = [problem.solve(each, ratings="auto") for each in problem.outages]
    assert_rows_are_solves(found["outages"], pickle.loads(pickle.dumps(after)))
    at_steps = [problem.solve(x, k % STEPS, ratings="A") for k, x in enumerate(problem.outages)]
    assert_rows_are_solves(found["series"], at_steps)
    assert_report_is_of_solves(found["security"], problem)
    assert_margins_start_from_solves(problem, found["hosting"])


@settings(max_examples=3)
@given(seeds)
def test_every_study_agrees_with_single_solves_on_one_thread_and_several(seed):
    assert_all_agree(seed, [3])


@pytest.mark.slow
@settings(max_examples=10)
@given(seeds)
def test_every_study_agrees_with_single_solves_on_threads_and_a_dask_cluster(client, seed):
    assert_all_agree(seed, [3, client])


@pytest.mark.slow
def test_a_workers_warning_reaches_the_caller(client):
    hosting = {"buses": [1], "controls": [ciflow.TapChanger(9, vm_pu=0.97, bus=8)]}
    heard = []
    for workers in (1, 2, client):
        with warnings.catch_warnings(record=True, action="always") as said:
            ciflow.hosting_capacity("case30", **hosting, workers=workers)
        heard.append({str(each.message) for each in said if each.category is ciflow.CaseWarning})
    assert any("TapChanger" in message for message in heard[0])
    assert heard[0] == heard[1] == heard[2]


def test_the_results_of_single_solves_feeders_and_curves_pickle():
    solver, feeder = ciflow.Solver("case14"), "examples/village.dss"
    taps = [ciflow.TapChanger(7, vm_pu=1.06, discrete=True, deadband=0.01)]
    load_p = pd.DataFrame({3: [80.0, 90, 95]})
    results = [solver.solve(q_limits=True, start="last") for _ in range(4)]
    results += [solver.solve(controls=taps), ciflow.solve(feeder), ciflow.solve_series(feeder)]
    results.append(ciflow.solve_series("case14", load_p=load_p, controls=taps))
    for result in results:
        copy = pickle.loads(pickle.dumps(result))
        np.testing.assert_array_equal(copy.voltage, result.voltage)
        pd.testing.assert_frame_equal(copy.violations, result.violations)
        pd.testing.assert_frame_equal(copy.controls, result.controls)
    curve, matrix = ciflow.trace_pv_curve("case9"), ciflow.BusImpedance("case9")
    assert pickle.loads(pickle.dumps(curve)).max_scale == curve.max_scale
    assert (pickle.loads(pickle.dumps(matrix)).columns([5]) == matrix.columns([5])).all()
    report = ciflow.check_security("case9", [0, 1], load_p=pd.DataFrame({5: [380.0]}))
    assert pickle.loads(pickle.dumps(report)).diagnosis(1) == report.diagnosis(1)
