"""Plants that hold other buses, within their Q limits, by every route."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.optimize import root

import ciflow
from ciflow.sparse import block_lu
from ciflow.studies.batches import batch
from ciflow.validation.bench.planning import planners_file
from tests.adapters.psse.files import SLACK, SOURCE, raw, saved, solved
from tests.grids import case, seeds

pytestmark = pytest.mark.filterwarnings("ignore::ciflow.CaseWarning")
GRID, PLANTS = 12, 7


def machine(bus, p, low, high, vm, held=0, percent=100, id_="1"):
    return f"{bus},'{id_}',{p},0,{high},{low},{vm},{held},100,0,1,0,0,1,1,{percent}"


class Grid:
    """A meshed ring. Its plants stand behind step-up branches; some hold a bus together."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        ring = [(k, (k + 1) % GRID) for k in range(GRID)]
        chords = [tuple(rng.choice(GRID, 2, replace=False)) for _ in range(4)]
        near = rng.choice(np.arange(1, GRID), PLANTS)
        self.own = GRID + np.arange(PLANTS)
        self.held = np.where(rng.random(PLANTS) < 0.75, near, self.own)
        self.held[0] = near[0] % (GRID - 1) + 1  # Further away than its neighbour.
        self.ends = np.array([*ring, *chords, *zip(near, self.own, strict=True)])
        self.x = rng.uniform(0.02, 0.12, len(self.ends))
        self.load = np.append(
            rng.uniform(5, 45, GRID) + 1j * rng.uniform(-8, 25, GRID), [0] * PLANTS
        )
        self.p, self.vm = rng.uniform(10, 50, PLANTS), rng.uniform(1.0, 1.035, GRID + PLANTS)
        self.low, self.high = -rng.uniform(3, 40, PLANTS), rng.uniform(5, 70, PLANTS)
        self.percent = rng.choice([20, 100], PLANTS)

    def text(self):
        kinds = [3, *[1] * (GRID - 1), *[2] * PLANTS]
        units = zip(self.own, self.p, self.low, self.high, self.held, self.percent, strict=True)
        return raw(
            bus=[f"{k + 1},'',230,{kind}" for k, kind in enumerate(kinds)],
            load=[f"{k + 1},'1',1,1,1,{s.real},{s.imag}" for k, s in enumerate(self.load)],
            gen=[SOURCE]
            + [machine(b + 1, p, lo, hi, self.vm[t], t + 1, w) for b, p, lo, hi, t, w in units],
            line=[
                f"{a + 1},{b + 1},'{k}',{x / 10},{x}"
                for k, ((a, b), x) in enumerate(zip(self.ends, self.x, strict=True))
            ],
        )

    def by_an_outer_loop(self):
        """Solve with each plant free or at a limit, change the most wrong, and repeat."""
        side = np.zeros(PLANTS, int)
        for _ in range(100):
            if (found := self._solve(side)) is None:
                return None
            v, q, level = found
            is_led = np.array([(side[self.held == bus] == 0).any() for bus in self.held])
            pull = np.where(is_led, self.percent * level - q, 1e3 * (self.vm - abs(v))[self.held])
            beyond = np.maximum(q - self.high, self.low - q)
            wrong = np.where(side == 0, beyond, -side * pull)
            if wrong.max() < 1e-6:
                return v, q, side
            k = np.argmax(wrong + 1e6 * (side == 0) * (wrong > 1e-6))
            side[k] = 0 if side[k] else np.sign(q[k])
        return None

    def _solve(self, side):
        size, y = GRID + PLANTS, 1 / (self.x * (0.1 + 1j))
        incidence = np.eye(size)[self.ends[:, 0]] - np.eye(size)[self.ends[:, 1]]
        matrix = incidence.T @ (y[:, None] * incidence)
        led, group = np.unique(self.held, return_inverse=True)
        is_free = np.bincount(group, side == 0) > 0

        def unpacked(x):
            v = np.append(1.02, x[: size - 1] * np.exp(1j * x[size - 1 : 2 * size - 2]))
            level = x[2 * size - 2 :][group]
            return v, np.choose(side + 1, (self.low, self.percent * level, self.high)), level

        def residual(x):
            (v, q, _), given = unpacked(x), -self.load.copy()
            given[self.own] += self.p + 1j * q
            gap = (given / 100 - v * np.conj(matrix @ v))[1:]
            return np.r_[
                gap.real, gap.imag, np.where(is_free, (abs(v) - self.vm)[led], x[-len(led) :])
            ]

        found = root(residual, np.r_[np.ones(size - 1), np.zeros(size - 1 + len(led))], tol=1e-12)
        return unpacked(found.x) if np.abs(found.fun).max() < 1e-9 else None


@settings(max_examples=25)
@given(seed=seeds)
def test_random_grids_end_where_a_plain_outer_loop_does(tmp_path_factory, seed):
    grid = Grid(seed)
    assume(wanted := grid.by_an_outer_loop())
    result = solved(tmp_path_factory.mktemp("grid"), grid.text(), release_q_limits=True)
    np.testing.assert_allclose(result.voltage, wanted[0], atol=1e-7)
    np.testing.assert_allclose(result.gen.q_mvar[1:], wanted[1], atol=1e-4)
    assert result.gen.q_limit.tolist() == [0, *wanted[2]]


LIMITS = {"q_limits": True}, {"release_q_limits": True}, {}


def assert_rows_are_solves(network, outages, load_q, options):
    """Returns how many rows the lanes left to single solves."""
    alone, own = [], batch.Batch.solve_alone
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(batch.Batch, "solve_alone", lambda *a: alone.append(1) or own(*a))
        series = ciflow.solve_series(network, outages=outages, load_q=load_q, **options)
    solver, rows = ciflow.Solver(network), np.flatnonzero(series.converged)
    assert len(rows) > len(outages) / 2
    for row in rows:
        result = solver.solve(outage=outages[row], load_q=load_q[row], **options)
        np.testing.assert_allclose(series.voltage[row], result.voltage, atol=1e-6)
        for table, columns in (("gen", "q_mvar q_limit"), ("controls", "setting value at_limit")):
            for column in columns.split() if len(getattr(result, table)) else ():
                got, wanted = series.table(table, column).iloc[row], getattr(result, table)[column]
                np.testing.assert_allclose(got.astype(float), wanted.astype(float), atol=1e-3)
    return len(alone)


@settings(max_examples=12)
@given(seed=seeds, limits=st.sampled_from(LIMITS), shared=st.booleans())
def test_rows_stay_in_the_lanes_and_are_single_solves(tmp_path_factory, seed, limits, shared):
    grid, rng = Grid(seed), np.random.default_rng(seed)
    assume(limits or grid._solve(np.zeros(PLANTS, int)))
    network = ciflow.load(saved(tmp_path_factory.mktemp("grid"), grid.text()))
    elements = [*network.labels.branch.keys, *(("gen", k) for k in network.labels.gen.keys[1:])]
    outages = [None, *(elements[k] for k in rng.permutation(len(elements))[:15])]
    load_q = grid.load.imag * rng.uniform(0.7, 1.3, (len(outages), 1))
    options = limits | {"distributed_slack": shared}
    assert assert_rows_are_solves(network, outages, load_q, options) < len(outages) / 2


@pytest.mark.parametrize("limits", LIMITS)
def test_so_do_those_with_the_users_own_control(limits):
    data = case("case14")
    control = ciflow.RemoteVoltage([3, 4], bus=9, vm_pu=1.05, shares=[1, 5])
    load_q = np.outer(np.linspace(0.3, 1.6, 12), data["bus"][:, 3])
    outages = [None, 4, 5, ("gen", 3), *range(14, 20), None, None]
    options = limits | {"controls": [control]}
    assert assert_rows_are_solves(ciflow.load(data), outages, load_q, options) < 6


@pytest.mark.parametrize("limits", LIMITS[:2])
def test_a_plant_behind_a_bus_that_another_holds_runs_to_the_limit_that_it_is_asked_for(
    tmp_path, limits
):
    text = raw(
        bus=[SLACK, "2,'',230,1", "3,'',230,1", "4,'',20,2", "5,'',20,2"],
        load=["3,'1',1,1,1,40,30"],
        gen=[SOURCE, machine(4, 10, -20, 30, 1.02, 3), machine(5, 10, -90, 90, 1.02, 2)],
        line=["1,2,'1',0.01,0.1", "2,3,'1',0.01,0.1", "2,4,'1',0.01,0.1", "2,5,'1',0.01,0.1"],
    )
    result = solved(tmp_path, text, **limits)
    assert result.bus.vm_pu[3] < result.bus.vm_pu[2] == pytest.approx(1.02)
    assert result.gen.q_limit.tolist() == [0, 1, 0]


def test_memory_grows_with_the_plants_and_no_pivot_is_lacking(tmp_path, monkeypatch):
    monkeypatch.setattr(block_lu, "PivotingLU", None)
    peaks = []
    for buses in (100, 1000, 4000):
        network = ciflow.load(saved(tmp_path, planners_file(buses)))
        tracemalloc.start()
        result = ciflow.solve(network, release_q_limits=True)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert 0 < result.controls.at_limit.sum() < buses / 10 or buses == 100
    assert peaks[2] < 5 * peaks[1]


def test_a_small_plant_at_its_limit_leaves_the_large_one_free(tmp_path):
    text = raw(
        bus=[SLACK, "2,'',230,1", "3,'',20,2", "4,'',230,1", "5,'',20,2"],
        load=["2,'1',1,1,1,190,60", "4,'1',1,1,1,40,25"],
        gen=[SOURCE, machine(3, 90, -120, 380, 1.0, 2), machine(5, 12, 0, 15, 1.02, 4)],
        line=["1,2,'1',0,0.21", "2,3,'1',0,0.02", "2,4,'1',0,0.01", "4,5,'1',0,0.1"],
    )
    result = solved(tmp_path, text, q_limits=True)
    assert result.bus.vm_pu[2] == pytest.approx(1.0)
    assert result.gen.q_limit.tolist() == [0, 0, 1]


def two_buses(*machines, **more):
    return raw(bus=[SLACK, "2,'',230,2"], gen=[SOURCE, *machines], **more)


def test_a_machine_without_a_range_is_a_fixed_injection(tmp_path):
    fixed = machine(2, 10, 7, 7, 1.1)
    assert solved(tmp_path, two_buses(fixed)).gen.q_mvar["2-1"] == pytest.approx(7)
    result = solved(tmp_path, two_buses(machine(2, 0, -99, 99, 1.03, id_="A"), fixed))
    assert (result.bus.vm_pu[2], result.gen.q_mvar["2-1"]) == pytest.approx((1.03, 7))


def test_units_past_their_limits_are_warned_of_with_the_way_to_keep_them(tmp_path):
    path = saved(tmp_path, two_buses(machine(2, 10, -5, 5, 1.06)))
    for study in (ciflow.solve, ciflow.solve_contingencies):
        with pytest.warns(ciflow.CaseWarning, match=r"gen 2-1.* 37\.\d+ Mvar.*--release-q-limits"):
            study(path)


def test_machines_of_one_plant_that_disagree_are_warned_of(tmp_path):
    text = two_buses(machine(2, 0, -99, 99, 1.0, id_="A"), machine(2, 0, -99, 99, 1.03))
    with pytest.warns(ciflow.CaseWarning, match="gen 2-A: its VS or IREG"):
        assert solved(tmp_path, text).bus.vm_pu[2] == pytest.approx(1.03)


def test_a_limit_that_leads_to_the_lower_branch_is_flagged(tmp_path):
    """With a little less Q than 1 pu takes, the solution nearby is the lower one."""
    text = two_buses(machine(2, -950, -99, 300, 1.0), line=["1,2,'1',0,0.1"])
    needed = solved(tmp_path, text).gen.q_mvar["2-1"]
    text = two_buses(machine(2, -950, -99, needed - 2, 1.0), line=["1,2,'1',0,0.1"])
    path = saved(tmp_path, text)
    with pytest.warns(ciflow.CaseWarning, match="low-voltage branch"):
        result = ciflow.solve(path, q_limits=True, start="flat")
    assert result.bus.vm_pu[2] > 1
    rows = ciflow.solve_series(path, gen_p=pd.DataFrame({"2-1": [-950.0] * 5}), q_limits=True)
    assert not (np.abs(rows.voltage[:, 1] - result.voltage[1]) < 1e-4).any()


def test_stored_voltages_show_the_limits_of_a_grid_that_has_no_solution_without_them(tmp_path):
    text = raw(
        bus=[SLACK, "2,'',230,2,1,1,1,0.96,0.0"],
        gen=[SOURCE, machine(2, -100, -70, -10, 1.02)],
        line=["1,2,'1',0.05,0.001"],
    )
    with pytest.raises(ciflow.ConvergenceError):
        solved(tmp_path, text)
    assert solved(tmp_path, text, release_q_limits=True).gen.q_mvar["2-1"] == pytest.approx(-10)


@pytest.mark.parametrize(("band", "p_mw"), [(10, 95), (2, 100)])
def test_an_area_rests_within_its_tolerance(tmp_path, band, p_mw):
    text = raw(
        bus=[SLACK, "2,'',230,2,2"],
        gen=[SOURCE, machine(2, 95, -99, 99, 1.02)],
        area=["1,1,-100,10", f"2,2,100,{band}"],
    )
    assert solved(tmp_path, text, file_controls=True).gen.p_mw["2-1"] == pytest.approx(p_mw)
