"""Volt-var and volt-watt on nets: each unit ends on its curve, and "nr" agrees with its output."""

import copy
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import ciflow
from ciflow.compiled.ref import ref
from ciflow.inverters.laws import RUNNING, Law, Points, laws_of
from ciflow.inverters.response import respond
from ciflow.studies.batches import batch
from tests import built_in
from tests.grids import NEWTONS, seeds
from tests.nets import random_curves, random_net, ring
from tests.phase_nets import phase_net

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def wanted(net, key, controls, vm):
    """What a unit gives, by the curves' own words. Of a step, `vm` may be on either side."""
    row = net[key[0]].loc[key[1]]
    p, q = (
        row.scaling
        * np.array((row.p_mw, row.q_mvar))
        * (1 if key[0] == "sgen" else -1)
        / row.sn_mva
    )
    priority = "var"
    for control in (each for each in controls if key in each.sgens):
        if isinstance(control, ciflow.VoltVar):
            q, priority = np.interp(vm, control.vm_pu, control.q_pu), control.priority
        else:
            p = np.clip(
                p,
                *(
                    s * np.interp(vm, control.vm_pu, y)
                    for s, y in ((-1, control.charge_pu), (1, control.p_pu))
                ),
            )
    if np.hypot(p, q) > 1 and priority == "var":
        q = np.clip(q, -1, 1)
        p = np.copysign(np.sqrt(1 - q * q), p)
    elif np.hypot(p, q) > 1:
        p = np.clip(p, -1, 1)
        q = np.copysign(np.sqrt(1 - p * p), q)
    return complex(p, q) * row.sn_mva


@settings(max_examples=15)
@given(seeds, st.sampled_from(NEWTONS), st.booleans())
def test_each_unit_is_on_its_curve_and_nr_agrees(seed, algorithm, shared):
    net = random_net(seed)
    controls, options = random_curves(net, seed), {"distributed_slack": shared}
    pp.runpp(net, algorithm=algorithm, controls=controls, **options)
    fixed = copy.deepcopy(net)
    for table, id_ in {key for control in controls for key in control.sgens}:
        result, vm = net[f"res_{table}"].loc[id_], net.res_bus.vm_pu[net[table].bus[id_]]
        if net[table].in_service[id_] and np.isfinite(vm):
            given = complex(result.p_mw, result.q_mvar) * (1 if table == "sgen" else -1)
            assert given == pytest.approx(wanted(net, (table, id_), controls, vm), abs=1e-7)
            fixed[table].loc[id_, ["p_mw", "q_mvar", "scaling"]] = result.p_mw, result.q_mvar, 1.0
    pp.runpp(
        fixed, **{"algorithm": "ci_nr", **options} if shared else {"numba": False, "init": "dc"}
    )
    np.testing.assert_allclose(net.res_bus.vm_pu, fixed.res_bus.vm_pu, atol=1e-7)


@settings(max_examples=200)
@given(seeds)
def test_the_laws_derivatives_equal_finite_differences(seed):
    rng = np.random.default_rng(seed)

    def curve(low, high, x=(0.9, 1.1)):
        return Points(tuple(np.sort(rng.uniform(*x, 4))), tuple(rng.uniform(low, high, 4)))

    mode, base = int(rng.integers(5)), rng.choice([0, 0.7])
    law = Law(
        rating=rng.uniform(0.5, 2),
        sizing=rng.choice([0, 0.3]),
        priority=int(rng.integers(4)),
        q_mode=mode,
        q_curve=curve(-1, 1) if mode < 3 else curve(0.7, 0.99, x=(0, 1)),
        q_base_up=base,
        q_base_down=base,
        q_low=-0.6,
        q_high=0.5,
        all_vars_above=rng.choice([0, 0.5]),
        give_curve=curve(0, 1),
        take_curve=curve(0, 1),
        p_base=rng.choice([0, 1]),
    )
    laws, (stated, more) = ref(laws_of([law])), rng.normal(size=4).view(complex)
    v, dv = rng.uniform(0.88, 1.12), rng.normal()
    low, high = (
        respond(laws, 0, stated + h * more, v + h * dv, RUNNING, 0j, 0.0)[0] for h in (-1e-7, 1e-7)
    )
    output, slope = respond(laws, 0, stated, v, RUNNING, more, dv)
    assume(abs(output) < 0.999 * law.rating or mode != 3)  # It goes by a chord to the rating.
    assert slope == pytest.approx((high - low) / 2e-7, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize("width", [0.02, 1e-4, 0])
def test_many_neighbours_on_steep_curves_converge(width, monkeypatch):
    net = built_in.mv_oberrhein(scenario="generation")
    net.sgen = pd.concat([net.sgen, net.sgen.iloc[[0] * 9]], ignore_index=True)
    net.sgen = net.sgen.assign(sn_mva=1.05 * net.sgen.p_mw, scaling=1.0)
    x, y = [1.01 - width, 1.01, 1.02, 1.02 + width], [0.44, 0, 0, -0.44]
    controls = [
        ciflow.VoltVar(net.sgen.index, vm_pu=x, q_pu=y),
        ciflow.VoltWatt(net.sgen.index, vm_pu=[1.022, 1.022 + width], p_pu=[1, 0.2]),
    ]
    if width:
        monkeypatch.setattr(batch.Batch, "solve_alone", None)  # The lanes need no help.
    p_mw = np.outer(np.linspace(0.5, 1, 8), net.sgen.p_mw)
    series = ciflow.solve_series(net, sgen_p=p_mw, controls=controls)
    pp.runpp(net, algorithm="ci_nr", controls=controls)
    vm, q = net.res_bus.vm_pu[net.sgen.bus].to_numpy(), net.res_sgen.q_mvar / net.sgen.sn_mva
    assert q.between(np.interp(vm + 2e-6, x, y) - 1e-7, np.interp(vm - 2e-6, x, y) + 1e-7).all()
    np.testing.assert_allclose(
        series.table("res_bus", "vm_pu").iloc[-1], net.res_bus.vm_pu, atol=1e-8
    )
    totals = [net.res_sgen.q_mvar.sum(), net.res_sgen.p_mw.sum()]
    assert net.res_control.setting.tolist() == pytest.approx(totals)
    assert series.controls["setting"].iloc[-1].tolist() == pytest.approx(totals, abs=1e-4)


def test_q_limits_bind_where_they_are_enforced():
    net = ring()
    pp.create_sgen(net, 2, 5.0, sn_mva=20.0, min_q_mvar=-1.0, max_q_mvar=3.0)
    curve = pickle.loads(pickle.dumps(ciflow.VoltVar(0, vm_pu=[1], q_pu=[0.5])))
    for limited, mvar in ((False, 10), (True, 3)):
        pp.runpp(net, algorithm="ci_nr", controls=[curve], enforce_q_lims=limited)
        series = ciflow.solve_series(
            net, sgen_p=np.ones((9, 1)), controls=[curve], q_limits=limited
        )
        assert [net.res_sgen.q_mvar[0], *series.table("res_sgen", "q_mvar")[0]] == pytest.approx(
            [mvar] * 10
        )


def test_in_three_phases_a_unit_sees_the_mean_of_its_phases():
    net = phase_net(1)
    bus = net.line.to_bus.iloc[0]
    unit = pp.create_sgen(net, bus, 0.01, sn_mva=0.05)
    curve = ciflow.VoltVar([unit], vm_pu=[0.8, 1.2], q_pu=[0.9, -0.5])
    pp.runpp_3ph(net, algorithm="ci_nr", controls=[curve])
    vm = net.res_bus_3ph.loc[bus, ["vm_a_pu", "vm_b_pu", "vm_c_pu"]].mean()
    assert net.res_sgen_3ph.q_mvar[unit] == pytest.approx(
        0.05 * np.interp(vm, [0.8, 1.2], [0.9, -0.5])
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sgens": [7]}, "there is no sgen 7"),
        ({"sgens": []}, "it has no sgens"),
        ({"sgens": [("load", 0)]}, "not for load"),
        ({"sgens": [1]}, "sgen 1 has a curve, which needs an sn_mva"),
        ({"sgens": [0, 0]}, "both control sgen 0"),
        ({"vm_pu": [1.1, 0.9]}, "must not fall"),
        ({"q_pu": [1]}, "needs a value for each vm_pu"),
        ({"q_pu": [44, -44]}, "numbers from -1 to 1"),
        ({"priority": "q"}, "priority must be"),
    ],
)
def test_a_bad_curve_is_named(options, message):
    net = ring()
    pp.create_sgens(net, [1, 2], 1.0, sn_mva=[2.0, np.nan])
    good = {"sgens": [0], "vm_pu": [0.9, 1.1], "q_pu": [0.4, -0.4]}
    with pytest.raises(ciflow.CaseError, match=message):
        ciflow.solve(net, controls=[ciflow.VoltVar(**good | options)])
