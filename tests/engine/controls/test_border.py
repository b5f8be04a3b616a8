"""The bordered Jacobian, and with it every control's derivatives, against finite differences."""

import numpy as np
import pandapower as pp
import pytest

import ciflow
from ciflow.controls.distributed_slack import DistributedSlack
from ciflow.methods.newton import NewtonStep
from ciflow.solving.options import Options
from ciflow.solving.search import StartSearch
from ciflow.sparse.pivoting import to_scipy
from ciflow.studies.continuation import proportional
from tests.adapters.pandapower.test_dc_grids import bipole
from tests.adapters.pandapower.test_facts import DEVICES
from tests.dc_nets import vsc, with_weather
from tests.engine.controls.test_hvdc import link
from tests.grids import NEWTONS
from tests.nets import ring


def case14_with_everything():
    network = ciflow.load("case14")
    network = network.changed(buses={"zip_load": np.outer(network.buses.load + 0.1, [0.3, 0.2])})
    controls = [
        ciflow.TapChanger(8, vm_pu=1.05),
        ciflow.TapChanger(0, q_mvar=-10),
        ciflow.PhaseShifter(0, p_mw=130),
        ciflow.RemoteVoltage([3, 4], bus=12, vm_pu=1.04),
        ciflow.AreaInterchange([1], area=[2, 3], p_mw=-60),
        ciflow.SwitchedShunt(10, vm_pu=1.04, levels_mvar=[-50, 50], discrete=False),
        link(p_mw=20),
        link(90, i_ka=0.05),
        DistributedSlack(),
    ]
    return network, controls


def net_with_devices():
    net = ring()
    for add in DEVICES:
        add(net)
    net.load.const_z_p_percent = 30.0
    return ciflow.load(net), []


def net_with_converters():
    net = with_weather(bipole(("vm_pu_diff", 1.0)), 0)
    net.load.const_z_q_percent = 30.0
    vsc(net, 2, 1, ("vm_pu", 1.02), ("vm_pu", 0.999))
    vsc(net, 2, 1, ("vm_pu", 1.02), ("vm_pu", 0.999))
    vsc(net, 4, 0, ("vm_pu", 1.03), controllable=False)
    pp.create_load(net, island := pp.create_bus(net, 110), 20, 9)
    vsc(net, island, 3, ("slack", 1.01))
    return ciflow.load(net, tdpf=True, tdpf_delay_s=900), [DistributedSlack()]


def net_with_fixed_r_theta():
    return ciflow.load(with_weather(ring(), 1), tdpf=True, tdpf_update_r_theta=False), []


@pytest.mark.parametrize("algorithm", NEWTONS)
@pytest.mark.parametrize(
    "scene", [case14_with_everything, net_with_devices, net_with_converters, net_with_fixed_r_theta]
)
def test_the_bordered_jacobian_equals_finite_differences(scene, algorithm):
    network, controls = scene()
    search = StartSearch(network, algorithm)
    options = Options(controls=[*controls, proportional(network)], tolerance=1e-12)
    attempt = search.attempt(options, search.start("estimate")).run()
    assert attempt.converged
    state, border, size = attempt.state, attempt.border, len(network.island)
    attempt.loops[-1].anchor(3, 0.6 + 0.8j)
    for loop in attempt.loops:
        loop.held[:] = False
    newton = NewtonStep(
        search.algorithm.formulation, state, search.workspace, attempt.record, border
    )
    lu, voltage, unknowns = newton.assemble(), state.voltage.copy(), border.unknowns()
    s = lu.structure
    permuted = to_scipy(s.a_ptr, s.a_column, lu.blocks[s.a_block]).toarray()
    back = (2 * np.argsort(s.order)[:, None] + (0, 1)).ravel()
    used = np.r_[np.arange(2 * size), 2 * size + border.slots]
    matrix = permuted[np.ix_(back[used], back[used])]

    def equations(step):
        newton.take(step)
        state.evaluate()
        buses = -search.algorithm.formulation.equations(state, np.arange(size), state.mismatch)
        values = np.concatenate((buses.view(float), border.residual()))
        state.voltage[:] = voltage
        border.move(unknowns)
        return values

    count = 2 * size + border.size
    steps = 1e-6 * np.eye(len(permuted))[used].view(complex)
    wanted = np.array([(equations(step) - equations(-step)) / 2e-6 for step in steps]).T
    moves = np.flatnonzero(np.r_[(state.kind <= 2).repeat(2), np.ones(border.size, bool)])
    if algorithm != "rect_nr":
        moves = np.setdiff1d(moves, 2 * np.flatnonzero(state.kind == 2) + 1)
    np.testing.assert_allclose(
        matrix[2 * size : count, moves], wanted[2 * size :, moves], atol=1e-6
    )
    np.testing.assert_allclose(
        matrix[: 2 * size, 2 * size : count], wanted[: 2 * size, 2 * size :], atol=1e-6
    )
