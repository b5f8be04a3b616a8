"""Converters and DC grids: beside "nr", by their own laws, and on every route."""

import copy

import numpy as np
import pandapower as pp
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import ciflow
from tests.adapters.pandapower.test_facts import DEVICES
from tests.adapters.pandapower.test_random_nets import by_nr
from tests.dc_nets import dc_imbalance_mw, dc_line, dc_net, link, vsc, with_weather
from tests.full_nets import SOLVE_OPTIONS, options_of
from tests.grids import NEWTONS, seeds
from tests.nets import assert_agrees, assert_same_results, imbalance_mva, ring, solved

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning")
approx = pytest.approx


def balanced(net, algorithm="ci_nr", **options):
    net = solved(net, algorithm, **options)
    assert max(imbalance_mva(net), dc_imbalance_mw(net)) < 1e-5
    return net


@pytest.mark.slow
@settings(max_examples=25)
@given(seeds, options_of(SOLVE_OPTIONS), st.sampled_from(NEWTONS))
def test_random_nets_agree_with_nr_and_balance(seed, options, algorithm):
    net = dc_net(seed, islands=not options.get("distributed_slack"), spread=1e-4)
    assume(net.svc.empty or not options.get("enforce_q_lims"))
    ours, theirs = balanced(net, algorithm, **options), by_nr(net, **options)
    assume(theirs.res_bus.vm_pu.min() > 0.8)  # "nr" can end on the low-voltage branch.
    assume(dc_imbalance_mw(theirs) < 1e-3 or not options.get("enforce_q_lims"))
    assert_same_results(ours, theirs)
    for name in ("vsc", "load_dc", "source_dc", "bus_dc_is_idx", "line_dc_is_idx"):
        assert list(ours._is_elements[name]) == list(theirs._is_elements[name])
    rows = ours._pd2ppc_lookups["bus"][net.bus.index]
    np.testing.assert_allclose(ours._ppc["bus"][rows, 7], ours.res_bus.vm_pu)


def as_runpp(net, **options):
    names = {"q_limits": "enforce_q_lims"}
    try:
        return balanced(net, **{names.get(name, name): value for name, value in options.items()})
    except pp.LoadflowNotConverged:
        return None


def assert_row_is_runpp(study, row, net):
    assert study.converged[row] == (net is not None)
    if net is not None:
        np.testing.assert_allclose(abs(study.voltage[row]), net.res_bus.vm_pu, atol=1e-6)
        np.testing.assert_allclose(study.vm_dc_pu[row], net.res_bus_dc.vm_pu, atol=1e-6)
        for column in ("p_mw", "q_mvar", "p_dc_mw"):
            np.testing.assert_allclose(study.vsc[column].iloc[row], net.res_vsc[column], atol=1e-4)
        kinds = study.branches.get_level_values(0)
        for kind in ("line", "line_dc"):
            got, wanted = study.s_from_mva[row, kinds == kind].real, net[f"res_{kind}"].p_from_mw
            np.testing.assert_allclose(got, wanted, atol=1e-4)


@pytest.mark.slow
@settings(max_examples=12)
@given(seeds, options_of({k: st.booleans() for k in ("q_limits", "distributed_slack", "tdpf")}))
def test_every_route_gives_the_answer_of_runpp(seed, options):
    net = with_weather(dc_net(seed), seed)
    wanted, result = as_runpp(net, **options), ciflow.solve(net, **options)
    np.testing.assert_allclose(result.bus_dc.vm_pu, wanted.res_bus_dc.vm_pu, atol=1e-7)
    np.testing.assert_allclose(result.vsc.p_mw, wanted.res_vsc.p_mw, atol=1e-5)
    assert list(result.vsc.bus_dc) == list(net.vsc.bus_dc)
    kinds = "vsc", "line_dc", "source_dc", "line"
    outages = [(kind, id_) for kind in kinds for id_ in net[kind].index[:3]]
    study = ciflow.solve_contingencies(net, branches=outages, **options)
    for row, (kind, id_) in enumerate(outages):
        changed = copy.deepcopy(net)
        changed[kind].loc[id_, "in_service"] = False
        assert_row_is_runpp(study, row, as_runpp(changed, **options))
    factors = np.array([[0.5], [1.4]])
    load_p, dc_p = factors * net.load.p_mw.values, factors * net.load_dc.p_dc_mw.values
    series = ciflow.solve_series(net, load_p=load_p, load_dc_p=dc_p, **options)
    for step in range(2):
        net.load.p_mw, net.load_dc.p_dc_mw = load_p[step], dc_p[step]
        assert_row_is_runpp(series, step, as_runpp(net, **options))


def test_converters_go_with_all_controlled_devices():
    net = link()
    net.vsc.loc[0, "control_value_dc"] = 1.0
    for add in DEVICES:
        add(net)
    assert_same_results(balanced(net), solved(net, "nr"))


def test_a_recycled_step_equals_a_fresh_solve():
    net = solved(link(), "ci_nr")
    pp.create_load_dc(net, 1, 3.0)
    pp.runpp(net, algorithm="ci_nr")
    net.load_dc.p_dc_mw, net.ext_grid.vm_pu = 9.0, 1.0
    fresh = solved(net, "ci_nr")
    pp.runpp(net, recycle={"bus_pq": True, "gen": True, "trafo": False})
    assert_same_results(net, fresh)


def bipole(dc=("vm_pu", 1.0)):
    net = ring()
    pp.create_buses_dc(net, 4, 150)
    dc_line(net, 0, 1)
    dc_line(net, 2, 3)
    vsc(net, 1, (0, 2), ("q_mvar", 1), dc)
    vsc(net, 3, (1, 3), ("q_mvar", -2), ("p_mw", 6))
    return net


def test_stacked_converters():
    assert_agrees(bipole())
    net = balanced(bipole(("vm_pu_diff", 1.0)))
    assert list(net.res_bus_dc.vm_pu[[0, 2]]) == approx([1, -1])
    outage = ciflow.solve_contingencies(net, branches=[("vsc_stacked", 1)])
    net.vsc_stacked.loc[1, "in_service"] = False
    np.testing.assert_allclose(outage.vm_dc_pu[0], balanced(net).res_bus_dc.vm_pu)


def test_a_bipolar_converter_has_no_effect_as_in_pandapower():
    net = link()
    pp.create_vsc_bipolar(net, 2, 0, 1, 0.1, 5, 0.1)
    with pytest.warns(ciflow.CaseWarning, match="vsc_bipolar 0: .* no effect"):
        assert_agrees(net)


def test_converters_that_hold_one_voltage_share_equally():
    net = link()
    vsc(net, 1, 0, ("vm_pu", 1.01), ("vm_pu", 1.02))
    vsc(net, 1, 1, ("q_mvar", 3), ("p_mw", 1))
    res = balanced(net).res_vsc
    assert list(res.loc[0]) == approx(list(res.loc[2]))
    assert res.q_mvar[3] == approx(3)


@pytest.mark.parametrize("limited", [False, True])
def test_a_converter_takes_over_from_a_gen_and_idles_beside_a_slack(limited):
    net = link()
    pp.create_gen(net, 1, 5, 1.01, min_q_mvar=1, max_q_mvar=2)
    vsc(net, 0, 1, ("vm_pu", 1.02), ("p_mw", 2))
    net = balanced(net, enforce_q_lims=limited)
    found = net.res_bus.vm_pu[1], net.res_gen.q_mvar[0], net.res_vsc.q_mvar[2]
    assert found == approx((1.01, 1, 0), abs=1e-6)


def test_a_converter_that_is_not_controllable_is_a_fixed_voltage():
    net = link()
    vsc(net, 2, 1, ("vm_pu", 1.03), ("p_mw", 5), controllable=False)
    res = balanced(net).res_vsc.loc[2]
    assert (res.vm_internal_pu, res.p_dc_mw) == approx((1.03, 0))


def test_a_dc_source_can_supply_a_net_without_an_ext_grid():
    net = ring()
    net.ext_grid.in_service = False
    dc_line(net, *pp.create_buses_dc(net, 2, 150))
    pp.create_source_dc(net, 0, -1.0)
    pp.create_load_dc(net, 0, 2.0)
    vsc(net, 0, 1, ("slack", 1.02))
    net = balanced(net)
    np.testing.assert_allclose(net.res_bus.vm_pu, solved(ring(), "nr").res_bus.vm_pu)
    assert net.res_bus_dc.vm_pu[1] == approx(-1, abs=0.01)


def test_a_grid_whose_source_is_off_is_unsupplied():
    net = link()
    net.vsc.loc[0, "in_service"] = False
    assert assert_agrees(net).res_bus_dc.vm_pu.isna().all()
    with pytest.warns(ciflow.CaseWarning, match="no slack supplies bus_dc 0, bus_dc 1"):
        ciflow.solve(net)
    with pytest.raises(pp.LoadflowNotConverged, match="no slack supplies bus_dc 0"):
        pp.runpp(net, algorithm="ci_nr", check_connectivity=False)


def test_a_line_to_a_bus_out_of_service_is_open_there():
    net = link()
    dc_line(net, 1, pp.create_bus_dc(net, 150, in_service=False))
    assert_agrees(net)


@pytest.mark.parametrize(
    ("changes", "kind", "message"),
    [
        (
            {"control_mode_dc": "p_mw"},
            UserWarning,
            "DC grid of bus_dc 0, bus_dc 1, with vsc 0, vsc 1",
        ),
        (
            {"bus_dc": 0, "control_mode_dc": "vm_pu"},
            UserWarning,
            "bus_dc 0 differ: vsc 0 1.02 pu, vsc 1 8",
        ),
        (
            {"bus": 1, "control_mode_ac": "vm_pu"},
            UserWarning,
            "bus 1 differ: vsc 0 1.01 pu, vsc 1 2",
        ),
        ({"bus": 0}, UserWarning, "bus 0 differ: vsc 0 1.01 pu, ext_grid 0 1.02"),
        ({"control_mode_ac": "droop"}, NotImplementedError, "vsc 0: its control_mode_ac is not"),
        ({"control_value_dc": np.nan}, UserWarning, "vsc 0: its control_value_dc is NaN"),
        ({"x_ohm": np.nan}, UserWarning, "vsc 0: its x_ohm is NaN"),
        ({"bus_dc": 7}, UserWarning, "vsc 0: its bus_dc is bus_dc 7, which is missing"),
    ],
)
def test_bad_converters_are_named(changes, kind, message):
    net = link()
    net.vsc = net.vsc.assign(**changes)
    with pytest.raises(ciflow.CaseError, match=message) as caught:
        pp.runpp(net, algorithm="ci_nr")
    assert isinstance(caught.value, kind)
    assert isinstance(caught.value, pp.LoadflowNotConverged)


def test_a_failure_names_the_converter_or_the_dc_bus():
    net = link()
    net.vsc.loc[1, "control_value_dc"] = 5000
    with pytest.raises(pp.LoadflowNotConverged, match="cannot carry the set power of vsc 1"):
        pp.runpp(net, algorithm="ci_nr")
    net = ring()
    dc_line(net, *pp.create_buses_dc(net, 2, 30))
    pp.create_source_dc(net, 0)
    pp.create_load_dc(net, 1, 150)  # The line's 3 ohms carry 75 MW at most.
    with pytest.raises(pp.LoadflowNotConverged, match=r"up to (49|50)%.*collapses at bus_dc 1"):
        pp.runpp(net, algorithm="ci_nr")


@pytest.mark.parametrize("algorithm", ["fd_xb", "gauss_seidel", "dc"])
def test_only_newton_takes_a_dc_grid(algorithm):
    with pytest.raises(NotImplementedError, match="cannot solve with a DC grid"):
        ciflow.solve(link(), algorithm=algorithm)


def test_an_outage_reports_the_dc_load_lost_and_the_dc_overloads():
    net = link()
    pp.create_load_dc(net, 1, 30.0)
    study = ciflow.solve_contingencies(net)
    assert (study.labels[-1], study.status[-1], study.load_lost_mw[-1]) == (
        "line_dc 0",
        "split",
        30,
    )
    assert set(study.violations.element) == {"line_dc"}
