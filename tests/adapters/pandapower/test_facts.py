"""pandapower's svc, tcsc and ssc tables."""

import itertools

import numpy as np
import pandapower as pp
import pytest

import ciflow
from tests.grids import BOTH
from tests.nets import assert_agrees, ring, solved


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
