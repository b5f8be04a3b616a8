"""pandapower nets to test on, and the comparison of their result tables."""

import copy

import numpy as np
import pandapower as pp

import ciflow
from tests import built_in


def tolerance_of(column):
    if column.endswith("_pu"):
        return 1e-6
    return 1e-4 if "degree" in column or column.endswith("_ka") else 1e-3


def assert_same_results(ours, theirs):
    tables = [name for name in theirs if name.startswith("res_") and name != "res_control"]
    assert len(theirs.res_bus)
    for table in tables:
        assert ours[table].index.equals(theirs[table].index), table
        if not len(theirs[table]):
            continue
        assert list(ours[table].dtypes.items()) == list(theirs[table].dtypes.items()), table
        values = (net[table].to_numpy(float).T for net in (ours, theirs))
        for column, got, wanted in zip(theirs[table], *values, strict=True):
            if table in ("res_load", "res_bus") and column in ("p_mw", "q_mvar"):
                wanted = _without_spread_nan(theirs, got, wanted)
            assert (np.isnan(got) == np.isnan(wanted)).all(), f"{table}.{column}"
            if column.startswith("va_"):
                got = wanted + (got - wanted + 180) % 360 - 180
            if (table, column) == ("res_svc", "x_ohm"):  # It has no bound near resonance.
                got = np.where(np.abs(got - wanted) < 1e-6 * np.abs(wanted), wanted, got)
            if not (np.abs(got - wanted)[~np.isnan(wanted)] <= tolerance_of(column)).all():
                np.testing.assert_allclose(
                    got, wanted, 0, tolerance_of(column), err_msg=f"{table}.{column}"
                )


def _without_spread_nan(theirs, got, wanted):
    """With ZIP loads, "nr" gives an unsupplied load NaN, and adds that to all later buses."""
    spoilt = np.isnan(theirs.res_load.to_numpy()).any()
    return np.where(np.isnan(wanted) & spoilt, got, wanted)


def solved(net, algorithm, **options):
    net = copy.deepcopy(net)
    if algorithm == "nr":
        options = {"lightsim2grid": False, "max_iteration": 50} | options
    pp.runpp(net, algorithm=algorithm, **options)
    return net


def assert_agrees(net, algorithm="ci_nr", **options):
    ours = solved(net, algorithm, **options)
    assert_same_results(ours, solved(net, "nr", **options))
    return ours


_TERMINALS = {
    "line": ("from", "to"),
    "impedance": ("from", "to"),
    "tcsc": ("from", "to"),
    "trafo": ("hv", "lv"),
    "trafo3w": ("hv", "mv", "lv"),
}
_TAKING = "load", "motor", "storage", "shunt", "ward", "xward", "asymmetric_load"


def imbalance_mva(net):
    """The worst imbalance of a node, from the elements' result tables alone."""
    node = {bus: bus for bus in net.bus.index}
    closed = (net.switch.et == "b") & net.switch.closed
    joined = net.switch[closed & ~(net.switch.z_ohm > 0)]
    joined = joined[
        net.bus.in_service[joined.bus].values & net.bus.in_service[joined.element].values
    ]
    for first, second in zip(joined.bus, joined.element, strict=True):
        node = {bus: node[first] if at == node[second] else at for bus, at in node.items()}
    total = dict.fromkeys(node, 0j)

    def take(buses, p, q, sign=1):
        for bus, power in zip(buses, np.nan_to_num(p + 1j * q), strict=True):
            total[node[bus]] += sign * power

    for table, ends in (_TERMINALS | {"dcline": ("from", "to")}).items():
        for end in ends:
            res = net[f"res_{table}"]
            take(net[table][f"{end}_bus"], res[f"p_{end}_mw"], res[f"q_{end}_mvar"])
    lossy = net.switch.z_ohm > 0
    for end, buses in (("from", net.switch.bus), ("to", net.switch.element)):
        res = net.res_switch[lossy]
        take(buses[lossy], res[f"p_{end}_mw"], res[f"q_{end}_mvar"])
    for table in (*_TAKING, "sgen", "asymmetric_sgen", "gen", "ext_grid"):
        res = net[f"res_{table}"]
        take(net[table].bus, res.p_mw, res.q_mvar, 1 if table in _TAKING else -1)
    for table in ("vsc", "vsc_stacked"):
        take(net[table].bus, net[f"res_{table}"].p_mw, net[f"res_{table}"].q_mvar)
    take(net.svc.bus, 0, net.res_svc.q_mvar)
    res, ohm = net.res_ssc, net.ssc.r_ohm + 1j * net.ssc.x_ohm
    drop = res.vm_pu - res.vm_internal_pu * np.exp(
        1j * np.radians(res.va_internal_degree - res.va_degree)
    )
    take(
        net.ssc.bus,
        abs(drop * net.bus.vn_kv[net.ssc.bus].values / ohm) ** 2 * net.ssc.r_ohm,
        res.q_mvar,
    )
    return max(map(abs, total.values()))


def add_line(net, first, second, km=10.0, **extra):
    return pp.create_line_from_parameters(net, first, second, km, 0.1, 0.35, 9, 0.6, **extra)


def ring(count=5, load_mw=10.0):
    """110 kV buses in a ring, fed at bus 0, with a load at each of the others."""
    net = built_in.empty(sn_mva=10.0)
    pp.create_buses(net, count, 110)
    pp.create_ext_grid(net, 0, vm_pu=1.02)
    for bus in range(count):
        add_line(net, bus, (bus + 1) % count, 15 + 3 * bus)
    pp.create_loads(net, range(1, count), load_mw, load_mw / 3)
    return net


def random_net(seed):
    """A net with every ordinary element, switches of all kinds, a lone bus and a dead one."""
    rng = np.random.default_rng(seed)
    net = built_in.empty(sn_mva=float(rng.choice([1, 10, 100])))
    hv = pp.create_buses(net, 8, 110, index=rng.permutation(30)[:8]).tolist()
    mv = pp.create_buses(net, 5, 20).tolist()
    lv = pp.create_bus(net, 10)

    def mostly():
        return bool(rng.random() < 0.85)

    for k in range(1, 8):
        add_line(net, hv[rng.integers(k)], hv[k], rng.uniform(5, 25), g_us_per_km=rng.random())
    for _ in range(3):
        first, second = rng.choice(hv, 2, replace=False)
        line = add_line(net, first, second, rng.uniform(5, 25), in_service=mostly(), parallel=2)
        pp.create_switch(net, first, line, "l", closed=rng.random() < 0.6)
    _add_sources(net, rng, hv)
    _add_lower_levels(net, rng, hv, mv, lv)
    pp.create_impedance(net, hv[1], hv[5], 0.02, 0.1, 100, 0.021, 0.11, gf_pu=0.002, bt_pu=0.01)
    pp.create_ward(net, hv[5], *rng.uniform(0, 3, 4), in_service=mostly())
    pp.create_xward(net, hv[6], 2, 1, 1, 0.5, 2, 30, 1.01, slack_weight=float(rng.integers(2)))
    pp.create_shunt(net, rng.choice(hv), -2, 0.05, step=2, max_step=3, in_service=mostly())
    pp.create_storage(net, rng.choice(mv), rng.uniform(-1, 1), 5, q_mvar=0.2)
    pp.create_motor(net, rng.choice(mv), 0.5, 0.9, in_service=mostly())
    pp.create_sgen(net, mv[1], 3, 1, scaling=0.8, max_p_mw=2, min_q_mvar=-0.5, max_q_mvar=0.5)
    for bus in (*hv[:6], *mv):
        pp.create_load(
            net, bus, *rng.uniform(0, 3, 2), scaling=rng.uniform(0.5, 1.5), in_service=mostly()
        )
    for bus in (hv[7], lv):
        z_p, i_p, z_q, i_q = rng.uniform(0, 50, 4)
        shares = {"const_z_p_percent": z_p, "const_i_p_percent": i_p}
        pp.create_load(net, bus, 4, 2, const_z_q_percent=z_q, const_i_q_percent=i_q, **shares)
    net.line["temperature_degree_celsius"], net.line["alpha"] = rng.uniform(10, 70), 0.004
    lone, dead = pp.create_bus(net, 20), pp.create_bus(net, 20, in_service=mostly())
    pp.create_loads(net, [lone, dead], 1.0, 0.2)
    pp.create_ext_grid(net, lone, in_service=rng.random() < 0.3)
    return net


def _add_sources(net, rng, hv):
    if rng.random() < 0.3:
        pp.create_gen(net, hv[0], 5, 1.02, slack=True, slack_weight=1.0)
    else:
        pp.create_ext_grid(net, hv[0], 1.02, rng.uniform(-180, 180) * (rng.random() < 0.5))
    for bus in (hv[1], hv[1], hv[2]):
        limits = {
            "min_q_mvar": -rng.uniform(1, 15),
            "max_q_mvar": rng.uniform(1, 15),
            "max_p_mw": 8,
        }
        weight = float(rng.choice([0, 0.5, 2]))
        pp.create_gen(
            net, bus, rng.uniform(0, 12), 1.015, scaling=0.9, slack_weight=weight, **limits
        )
    if rng.random() < 0.4:
        pp.create_dcline(net, hv[3], hv[4], rng.uniform(-5, 5), 1, 0.1, 1.01, 1.012)


def _add_lower_levels(net, rng, hv, mv, lv):
    for k in range(2):
        trafo = pp.create_transformer(
            net, hv[3 + k], mv[0], "25 MVA 110/20 kV", tap_pos=rng.integers(-2, 3)
        )
    pp.create_switch(net, mv[0], trafo, "t", closed=rng.random() < 0.5)
    net.trafo["tap_side"] = rng.choice(["hv", "lv"])
    three = pp.create_transformer3w(
        net, hv[2], mv[4], lv, "63/25/38 MVA 110/20/10 kV", tap_pos=rng.integers(-2, 3)
    )
    pp.create_switch(net, mv[4], three, "t3", closed=rng.random() < 0.7)
    add_line(net, mv[0], mv[1], 2.0)
    pp.create_switch(net, mv[1], mv[2], "b", closed=rng.random() < 0.8)
    pp.create_switch(net, mv[2], mv[3], "b", z_ohm=0.1)


def random_curves(net, seed):
    """For the net's sgens and storage, which get ratings."""
    rng, keys = np.random.default_rng(seed), []
    for table in ("sgen", "storage"):
        net[table]["sn_mva"] = (net[table].p_mw.abs() + 0.05) * rng.uniform(
            0.9, 1.5, len(net[table])
        )
        keys += [(table, id_) for id_ in net[table].index.tolist()]
    middle, width = rng.uniform(0.98, 1.03), rng.choice([0.06, 0.01, 1e-3])
    x = middle + np.array([-0.005 - width, -0.005, 0.005, 0.005 + width])
    priority = str(rng.choice(["var", "watt"]))
    return [
        ciflow.VoltVar(keys[rng.integers(2) :], vm_pu=x, q_pu=[0.6, 0, 0, -0.6], priority=priority),
        ciflow.VoltWatt(keys[::2], vm_pu=x, p_pu=[1, 1, 1, 0.2], charge_pu=[0.1, 1, 1, 1]),
    ]
