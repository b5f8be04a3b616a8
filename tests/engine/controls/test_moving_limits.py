"""Slack ranges, Q curves and limits of susceptance, against a plain loop over ordinary solves."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import ciflow
from ciflow.controls.distributed_slack import DistributedSlack
from ciflow.controls.remote_voltage import PlantVoltage
from ciflow.errors import CaseWarning, ConvergenceError
from ciflow.grid.capability import QCurves
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch
from ciflow.studies.batches.batch import Batch
from tests.grids import NEWTONS, case, make_case

BOTH = {"release_q_limits": True, "distributed_slack": True}
CURVED, COMPENSATOR = [0, 1, 2, 4, 6], 3


def grid(seed, remote=False, q_scale=1.0, room=0.06):
    """case30 with a second unit at bus 2. Unit 3 is a compensator, and 4 may hold bus 24."""
    rng, data = np.random.default_rng(seed), case("case30")
    data["gen"] = np.vstack((data["gen"], data["gen"][1]))
    data["gen"][[1, 6, COMPENSATOR], 1] = 50, 30, 0
    data["gen"][:, 5] = 1.02
    data["bus"][:, 2:4] *= rng.uniform(0.92, 1.08)
    network = ciflow.load(data)
    p, count = network.gens.power.real, len(CURVED)
    points = (p[CURVED, None] + [-0.1, 0.01, 0.1]).ravel()
    tops = np.outer(rng.uniform(0.15, 0.35, count) * q_scale, [1.2, 1.0, 0.7])
    tops[0] += 0.5
    curves = QCurves(
        unit=np.array(CURVED),
        ptr=3 * np.arange(count + 1),
        p=points,
        q_min=-tops.ravel(),
        q_max=tops.ravel(),
    )
    q_max = np.full(7, 0.1 * q_scale)
    q_max[5] = 0.4
    q_max[CURVED] = [
        np.interp(p[unit], points[3 * k : 3 * k + 3], tops[k]) for k, unit in enumerate(CURVED)
    ]
    ends = p + room * np.array([-1, 1])[:, None] * rng.uniform(0.1, 2, (2, 7))
    ends[:, 0], ends[1, 5] = (0.0, 1.5), p[5]
    columns = {
        "q_min": -q_max,
        "q_max": q_max,
        "slack_weight": rng.uniform(0.5, 2, 7),
        "slack_range": ends,
        "q_curves": curves,
        "limits_susceptance": np.arange(7) == COMPENSATOR,
    }
    node = int(network.labels.bus.position[23])
    plant = PlantVoltage([4], bus=24, vm_pu=rng.uniform(1, 1.03), units=[4], node=node)
    return network.changed(gens=columns).with_devices((plant,) * remote)


def true_limits(network, result):
    gens, p = network.gens, result.gen.p_mw.to_numpy() / 100
    low, high, curves = gens.q_min.copy(), gens.q_max.copy(), gens.q_curves
    for k, unit in enumerate(curves.unit):
        own = slice(*curves.ptr[k : k + 2])
        low[unit] = np.interp(p[unit], curves.p[own], curves.q_min[own])
        high[unit] = np.interp(p[unit], curves.p[own], curves.q_max[own])
    factor = np.where(gens.limits_susceptance, result.bus.vm_pu.to_numpy()[gens.bus] ** 2, 1)
    return low * factor, high * factor


def filled(gens, imbalance):
    p, (low, high) = gens.power.real, gens.slack_range
    weight = gens.slack_weight * ((p > 0) & (low <= p) & (p <= high))

    def at(level):
        return np.where(weight > 0, np.clip(p + level * weight, np.maximum(low, 0), high), p)

    return at(brentq(lambda level: (at(level) - p).sum() - imbalance, -9, 9, xtol=1e-14))


def by_outer_loop(network, distributed_slack=False, **options):
    gens = network.gens
    plain = network.changed(gens=dict.fromkeys(("slack_range", "q_curves", "limits_susceptance")))
    columns = {"power": gens.power}
    for _ in range(15):
        result = ciflow.solve(plain.changed(gens=columns), tolerance=1e-11, **options)
        columns["q_min"], columns["q_max"] = true_limits(network, result)
        if distributed_slack:
            columns["power"] = (
                filled(gens, result.gen.p_mw.sum() / 100 - gens.power.real.sum()) + 0j
            )
    return result


def assert_same(result, wanted):
    assert np.allclose(result.voltage, wanted.voltage, rtol=0, atol=1e-7)
    for column in ("p_mw", "q_mvar"):
        assert np.allclose(result.gen[column], wanted.gen[column], rtol=0, atol=1e-5)


@pytest.mark.parametrize("distributed_slack", [False, True])
@pytest.mark.parametrize("limits", ["q_limits", "release_q_limits"])
@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_ranges_and_moving_limits_give_what_an_outer_loop_gives(
    seed, remote, limits, distributed_slack
):
    network = grid(seed, remote)
    options = {limits: True, "distributed_slack": distributed_slack}
    result = ciflow.solve(network, algorithm=NEWTONS[seed], **options)
    assert_same(result, by_outer_loop(network, **options))
    (low, high), q = true_limits(network, result), result.gen.q_mvar.to_numpy() / 100
    side = result.gen.q_limit.to_numpy()
    assert side[[*CURVED, COMPENSATOR]].any()
    assert np.allclose(q[side != 0], np.where(side > 0, high, low)[side != 0], rtol=0, atol=1e-7)
    assert ((low - 1e-7 <= q) & (q <= high + 1e-7)).all()


def test_a_repeated_solve_follows_moving_limits():
    network = grid(0)
    solver, wanted = ciflow.Solver(network), by_outer_loop(network, release_q_limits=True)
    for _ in range(4):
        assert_same(solver.solve(release_q_limits=True), wanted)


def test_fast_decoupled_follows_moving_limits():
    result = ciflow.solve(grid(0), algorithm="fd_xb", q_limits=True, tolerance=1e-10)
    assert_same(result, by_outer_loop(grid(0), q_limits=True))


def two_units(load, ranges, p=(0.2, 0.3)):
    data = make_case([0, 0, load], [(1, p[0], 1), (2, p[1], 1)], [(1, 3, 0, 0.1), (2, 3, 0, 0.1)])
    columns = {"slack_weight": np.ones(2), "slack_range": np.array(ranges, float).T}
    return ciflow.load(data).changed(gens=columns)


@pytest.mark.parametrize("algorithm", ["ci_nr", "dc"])
@pytest.mark.parametrize(
    ("load", "ranges", "p", "wanted"),
    [
        (0.9, [(0, 0.25), (0, 1)], (0.2, 0.3), (25, 65)),
        (0.05, [(-1, 1), (-1, 1)], (0.2, 0.3), (0, 5)),
        (0.9, [(-1, 1), (-1, 1)], (-0.1, 0.3), (0, 90)),
        (0.9, [(0, 1), (0, 1)], (0.0, 0.3), (0, 90)),
        (0.9, [(0, 1), (0, 0.2)], (0.2, 0.3), (60, 30)),
        (0.9, [(0, 0.1), (0, 0.2)], (0.2, 0.3), (60, 30)),
        (0.5, [(0.2, 0.2), (0.3, 0.3)], (0.2, 0.3), (20, 30)),
    ],
    ids=["end", "sign", "pump", "stopped", "outside", "none", "no room"],
)
def test_units_share_a_lossless_imbalance_within_their_ranges(load, ranges, p, wanted, algorithm):
    result = ciflow.solve(two_units(load, ranges, p), distributed_slack=[1, 1], algorithm=algorithm)
    assert result.gen.p_mw.tolist() == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize("algorithm", ["ci_nr", "dc"])
@pytest.mark.parametrize(("load", "text"), [(0.9, "lack 15 MW"), (0.1, "surplus of 20 MW")])
def test_an_imbalance_beyond_all_ranges_is_no_solution(load, text, algorithm):
    network = two_units(load, [(0.1, 0.25), (0.2, 0.5)])
    with pytest.raises(ConvergenceError, match=f"island of bus 1 .* {text}"):
        ciflow.solve(network, distributed_slack=True, algorithm=algorithm)


def assert_rows_equal_single_solves(study, singles):
    for row, single in enumerate(singles):
        assert np.allclose(np.asarray(study.voltage)[row], single.voltage, 0, 1e-6, True), row
        for column in ("p_mw", "q_mvar"):
            found = study.table("gen", column).iloc[row]
            assert np.allclose(found, single.gen[column], 0, 1e-4, True), (row, column)


@pytest.mark.filterwarnings("ignore::ciflow.errors.CaseWarning")
@pytest.mark.parametrize(
    "options",
    [BOTH, {"q_limits": True}, {"release_q_limits": True}, {"distributed_slack": True}],
    ids=["both", "limits", "release", "slack"],
)
@pytest.mark.parametrize(("remote", "q_scale"), [(False, 1.8), (True, 1.2), (True, 3.0)])
def test_studies_with_ranges_and_moving_limits_equal_single_solves(remote, q_scale, options):
    network, rng = grid(1, remote, q_scale), np.random.default_rng(0)
    outages = [0, 2, 5, 9, 12, 15, 20, 27, 30, ("gen", 2), ("gen", 3), ("gen", 6)]
    study = ciflow.solve_contingencies(network, outages=outages, **options)
    singles = (ciflow.solve(network, outage=each, **options) for each in outages)
    assert_rows_equal_single_solves(study, singles)
    gen_p = 100 * network.gens.power.real + rng.uniform(-2, 2, (12, 7)) * (
        rng.random((12, 7)) < 0.4
    )
    gen_p[:3, 2] = 0.0
    load_p = pd.DataFrame({8: rng.uniform(10, 45, 12)})
    study = ciflow.solve_series(network, gen_p=gen_p, load_p=load_p, **options)
    singles = (
        ciflow.solve(network, gen_p=gen_p[k], load_p={8: load_p[8][k]}, **options)
        for k in range(12)
    )
    assert_rows_equal_single_solves(study, singles)


@pytest.mark.parametrize("remote", [False, True])
@pytest.mark.parametrize("room", [9.0, 0.01])
def test_rows_stay_in_the_lanes_if_only_the_base_cases_ranges_bind(remote, room, monkeypatch):
    network = grid(1, remote, q_scale=9.0, room=room)
    if room > 1:
        network = network.changed(gens={"slack_range": np.outer([0.0, 9.0], np.ones(7))})
    outages = [0, 2, 5, 20, 27, 30]
    singles = [ciflow.solve(network, outage=each, **BOTH) for each in outages]
    monkeypatch.delattr(Batch, "solve_alone")
    assert_rows_equal_single_solves(
        ciflow.solve_contingencies(network, outages=outages, **BOTH), singles
    )


def test_sensitivities_go_by_the_units_that_are_still_free():
    network = two_units(0.9, [(0, 0.25), (0, 1)])
    for to, wanted in (("gen_p", [[0, 0], [0, 0]]), ("bus_p", [[0, 0, 0], [-1, -1, -1]])):
        found = ciflow.sensitivities(network, ("gen", "p_mw"), to, distributed_slack=True)
        assert np.allclose(found, wanted, atol=1e-6)


def test_sensitivities_warn_of_a_moving_limit_that_binds():
    with pytest.warns(CaseWarning, match="take that limit as fixed"):
        ciflow.sensitivities(grid(0), to="bus_p", **BOTH)


@pytest.mark.parametrize("remote", [False, True])
def test_the_nose_with_a_compensator_at_its_limit_is_that_with_a_capacitor(remote):
    loads, lines = [0, 1 + 0.3j, 0], [(1, 2, 0, 0.2), (2, 3, 0, 0.02)]
    network = ciflow.load(make_case(loads, [(1, 0, 1), (3, 0, 1, -1, 1)], lines))
    network = network.changed(gens={"limits_susceptance": np.array([False, True])})
    plant = PlantVoltage([1], bus=2, vm_pu=1.0, units=[1], node=1)
    curve = ciflow.trace_pv_curve(network.with_devices((plant,) * remote), q_limits=True)
    wanted = ciflow.trace_pv_curve(make_case(loads, [(1, 0, 1)], lines, shunts=[0, 0, 1]))
    assert curve.max_scale == pytest.approx(wanted.max_scale, abs=1e-5)


def test_a_pv_curve_reads_q_curves_at_the_scaled_p():
    data = make_case([0, 1 + 0.3j], [(1, 0, 1), (2, 0.2, 1, -1, 0.8)], [(1, 2, 0, 0.2)])
    curves = QCurves(
        unit=np.array([1]),
        ptr=np.array([0, 2]),
        p=np.array([0.0, 1.0]),
        q_min=np.array([-1.0, -1.0]),
        q_max=np.array([1.0, 0.0]),
    )
    network = ciflow.load(data).changed(gens={"q_curves": curves})
    nose = ciflow.trace_pv_curve(network, q_limits=True).max_scale
    # At the nose of two buses, (P x)² + Q x = 1/4 for the net load P + jQ.
    assert (0.8 * nose * 0.2) ** 2 + (0.3 * nose - (1 - 0.2 * nose)) * 0.2 == pytest.approx(0.25)


def test_the_losses_of_a_low_voltage_solution_are_not_taken_for_a_lack():
    data = make_case([0, 1.0], [(1, 1.0, 1)], [(1, 2, 0.05, 0.1)])
    columns = {"slack_weight": np.ones(1), "slack_range": np.array([[0.0], [1.2]])}
    network, low = ciflow.load(data).changed(gens=columns), np.array([1, 0.12 * np.exp(-1j)])
    options = Options(controls=[DistributedSlack()], start=low, retry=True)
    search = StartSearch(network, "polar_nr")
    first = search.attempt(options, search.start(low)).run()
    assert first.state.gen_power.real[0] > 1.2
    assert (first.converged, first.obstacle) == (False, None)
    assert np.allclose(search.solve(options).state.voltage, ciflow.solve(data).voltage)
