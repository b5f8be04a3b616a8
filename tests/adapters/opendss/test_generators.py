"""Generators that hold their voltages, beside OpenDSS, live."""

import numpy as np
import pytest
from hypothesis import given, settings

import ciflow
from tests.feeders import SMALL, generators_script, opendss, saved, worst_pu
from tests.grids import seeds

TWO = """\
new circuit.c basekv=132 bus1=a pu=1.06 mvasc3=5e6 mvasc1=5e6
new line.ab bus1=a bus2=b r1=3 x1=10 r0=3 x0=10 c1=0 c0=0
new line.bc bus1=b bus2=c r1=8 x1=35 r0=8 x0=35 c1=0 c0=0
new load.b bus1=b kv=132 kw=20000 kvar=12000
new load.c bus1=c kv=132 kw=90000 kvar=20000
new generator.b bus1=b kv=132 kw=40000 model=3 vpu=1.06 maxkvar=10000 minkvar=-10000
new generator.c bus1=c kv=132 kw=1 model=3 vpu=1.01 maxkvar=60000 minkvar=-60000
set voltagebases=[132]
calcvoltagebases
"""


def test_a_synchronous_condenser_holds_its_voltage_beside_a_generator_at_its_limit(folder):
    result = ciflow.solve(saved(folder, TWO))
    assert result.gen.q_mvar["generator", "b"] == pytest.approx(10)
    assert result.bus.max_vm_pu["c"] == pytest.approx(1.01, abs=1e-6)
    assert worst_pu(result, opendss(TWO)) < 2e-6


@pytest.mark.parametrize("kvar", [6e4, 1e6, 1e9])
def test_a_generator_with_q_limits_far_beyond_the_grid_holds_its_voltage(folder, kvar):
    more = f"new generator.g bus1=end kw=1 model=3 vpu=1 maxkvar={kvar} minkvar={-kvar}"
    node = ciflow.solve(saved(folder, SMALL + more)).node
    assert node.vm_pu[["end.1", "end.2", "end.3"]].mean() == pytest.approx(1, abs=1e-6)


@settings(max_examples=15)
@given(seeds)
def test_each_of_several_generators_holds_its_voltage_or_is_at_a_limit(folder, seed):
    script, units = generators_script(seed)
    result = ciflow.solve(saved(folder, script))
    for bus, (vm_pu, low, high) in units.items():
        kvar, excess = 1000 * result.gen.q_mvar["generator", bus], result.bus.max_vm_pu[bus] - vm_pu
        assert low - 0.01 < kvar < high + 0.01
        assert abs(excess) < 1.1e-6 or np.isclose(kvar, low if excess > 0 else high)
        # OpenDSS's own search for the vars often fails, so it is given them.
        script += f"edit generator.{bus} model=1 kvar={kvar} vminpu=.5 vmaxpu=1.5\n"
    assert worst_pu(result, opendss(script)) < 1e-6


def test_a_pv_system_of_a_model_that_only_generators_have_is_of_model_1(folder):
    script = f"{SMALL}new pvsystem.p bus1=end kv=12.47 pmpp=800 kva=900 model=2\n~ mode="
    assert worst_pu(ciflow.solve(saved(folder, script + "7")), opendss(script + "1")) < 1e-6
