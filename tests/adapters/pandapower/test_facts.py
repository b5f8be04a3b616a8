"""pandapower's svc, tcsc and ssc tables."""

import itertools

import numpy as np
import pandapower as pp
import pytest

import ciflow
from tests.grids import BOTH
from tests.nets import assert_agrees, imbalance_mva, ring, solved


def add_svc(net, **options):
    pp.create_svc(net, 2, 100, -200, 1.01, 140, **options)


def add_tcsc(net, **options):
    pp.create_tcsc(net, 0, 3, 1, -10, -10, 140, **options)


def add_ssc(net, **options):
    pp.create_ssc(net, 4, 0.5, 20, 1.015, 1.03, **options)
    # Without any shunt or gen, "nr" takes a short cut that forgets the ssc's losses.
    pp.create_shunt(net, 1, -1)


DEVICES = add_svc, add_tcsc, add_ssc
MIXES = [mix for count in (1, 2, 3) for mix in itertools.combinations(DEVICES, count)]


@pytest.mark.parametrize("algorithm", BOTH)
@pytest.mark.parametrize("controllable", [True, False])
@pytest.mark.parametrize("mix", MIXES, ids=lambda mix: "+".join(add.__name__[4:] for add in mix))
def test_devices_agree_in_every_table(mix, controllable, algorithm):
    net = ring()
    for add in mix:
        add(net, controllable=controllable)
    ours = assert_agrees(net, algorithm)
    np.testing.assert_allclose(ciflow.solve(net).bus.vm_pu, ours.res_bus.vm_pu, atol=1e-8)


@pytest.mark.parametrize("algorithm", BOTH)
@pytest.mark.parametrize("add", DEVICES)
def test_a_device_out_of_service_beside_the_others(add, algorithm):
    net = ring()
    for each in DEVICES:
        each(net, in_service=each is not add)
    assert_agrees(net, algorithm)


@pytest.mark.parametrize("algorithm", BOTH)
def test_a_radial_tcsc_rests_if_its_load_is_its_target(algorithm):
    net = ring()
    pp.create_load(net, pp.create_bus(net, 110), 8, 1)
    pp.create_tcsc(net, 2, 5, 1, -10, -8, 140)
    res = solved(net, algorithm).res_tcsc
    assert (res.p_to_mw[0], res.thyristor_firing_angle_degree[0]) == pytest.approx((-8, 140))
    net.tcsc.set_p_to_mw = -5.0
    with pytest.raises(ciflow.CaseError, match="tcsc 0 cannot affect its target"):
        solved(net, algorithm)


def test_a_method_without_a_border_refuses_controllable_devices():
    net = ring()
    add_svc(net)
    with pytest.raises(NotImplementedError, match="fd_xb cannot solve with svc 0"):
        pp.runpp(net, algorithm="fd_xb")


def test_batches_keep_the_devices_at_work():
    net = ring()
    for add in DEVICES:
        add(net)
    result = ciflow.solve_contingencies(net, branches=[1])
    net.line.loc[1, "in_service"] = False
    theirs = solved(net, "nr")
    np.testing.assert_allclose(abs(result.voltage[0]), theirs.res_bus.vm_pu, atol=1e-7)
    assert result.s_to_mva[0, result.branches.get_loc(("tcsc", 0))].real == pytest.approx(-10)


def test_an_ssc_beside_units_with_its_set_point():
    net = ring()
    pp.create_gen(net, 2, 5, 1.01, min_q_mvar=-1, max_q_mvar=1)
    pp.create_ssc(net, 0, 0.5, 20, 1.02, 1.05)
    ours = solved(net, "ci_nr")
    assert ours.res_ssc.q_mvar[0] == pytest.approx(0, abs=1e-6)
    np.testing.assert_allclose(ours.res_bus, solved(net, "nr").res_bus, atol=1e-3)
    pp.create_ssc(net, 2, 0.5, 20, 1.01)
    ours = solved(net, "ci_nr", enforce_q_lims=True)
    assert (ours.res_bus.vm_pu[2], ours.res_gen.q_mvar[0]) == pytest.approx((1.01, 0))
    assert imbalance_mva(ours) < 1e-6
    net.ssc.set_vm_pu = 1.03
    with pytest.raises(ciflow.CaseError, match=r"ext_grid 0.* and ssc 0 both control the voltage"):
        solved(net, "ci_nr")


def test_an_outage_that_leaves_a_tcsc_without_effect_fails_alone():
    net = ring()
    net.line.loc[1, "to_bus"] = pp.create_bus(net, 110)
    pp.create_tcsc(net, 5, 2, 1, -10, -8, 140)
    assert ciflow.solve_contingencies(net, branches=[[], 1, []]).converged.tolist() == [
        True,
        False,
        True,
    ]
