"""Random nets with zero-sequence data, of the elements that pandapower's runpp_3ph gets right."""

import numpy as np
import pandapower as pp

from tests import built_in

TABLES = "bus line trafo ext_grid gen load sgen storage shunt asymmetric_load asymmetric_sgen"
SOURCE = {"s_sc_max_mva": 200.0, "rx_max": 0.1, "x0x_max": 1.0, "r0x0_max": 0.1}
CABLE = {"r_ohm_per_km": 0.2, "x_ohm_per_km": 0.12, "c_nf_per_km": 200.0, "max_i_ka": 0.3}
CABLE |= {"r0_ohm_per_km": 0.7, "x0_ohm_per_km": 0.4, "c0_nf_per_km": 100.0}


def add_trafo(net, hv, lv, group="Dyn", **more):
    values = {"vk0_percent": 5, "vkr0_percent": 1, "mag0_percent": 80, "mag0_rx": 0.2}
    values |= {"si0_hv_partial": 0.8, "vector_group": group, "pfe_kw": 1, "i0_percent": 0.3}
    return pp.create_transformer_from_parameters(
        net, hv, lv, 0.63, 20, 0.4, 1.1, 6, **(values | more)
    )


def small_net(group="Dyn", sn_mva=1.0, **trafo):
    """20 kV buses 0 and 1, then a transformer to 2, and a cable to an unbalanced load at 3."""
    net = built_in.empty(sn_mva=sn_mva)
    pp.create_buses(net, 4, [20, 20, 0.4, 0.4])
    pp.create_ext_grid(net, 0, 1.02, **SOURCE)
    pp.create_line_from_parameters(net, 0, 1, 3, **CABLE)
    pp.create_line_from_parameters(net, 2, 3, 0.1, **CABLE)
    add_trafo(net, 1, 2, group, **trafo)
    pp.create_asymmetric_load(net, 3, 0.03, 0.01, 0.02, 0.01, 0.0, 0.004)
    return net


def phase_net(seed, balanced=False, gens=True):
    rng = np.random.default_rng(seed)
    net = built_in.empty(f_hz=rng.choice([50.0, 60.0]))
    buses = [pp.create_bus(net, 20, index=5)]
    pp.create_ext_grid(net, 5, rng.uniform(1, 1.03), rng.choice([0, 20]), **SOURCE)
    for _ in range(rng.integers(3, 10)):
        parent = rng.choice(buses)
        buses.append(_grow(rng, net, parent, buses[-1] + rng.integers(1, 4)))
        _add_demands(rng, net, buses[-1], balanced)
    high = [bus for bus in buses[1:] if net.bus.vn_kv[bus] > 1]
    if len(high) > 1:
        pp.create_line_from_parameters(net, 5, high[-1], 4, **CABLE, in_service=rng.random() < 0.7)
        pp.create_switch(net, high[-1], net.line.index[-1], "l", closed=rng.random() < 0.6)
    for bus in high[:1] * (gens and rng.random() < 0.5):
        far = pp.create_bus(net, 20)
        pp.create_line_from_parameters(net, bus, far, 8, **(CABLE | {"x_ohm_per_km": 0.4}))
        vm_pu = net.ext_grid.vm_pu[0] + 0.002
        pp.create_gen(net, far, 0.5, vm_pu, min_q_mvar=-0.1, max_q_mvar=0.1, scaling=0.9)
    if rng.random() < 0.3:
        pp.create_load(net, pp.create_bus(net, 20, in_service=rng.random() < 0.5), 0.1)
    return net


def _grow(rng, net, parent, index):
    kv, kind = net.bus.vn_kv[parent], rng.random()
    bus = pp.create_bus(net, 0.4 if kind < 0.3 else kv, index=index)
    if kind < 0.3 and kv > 1:
        group = rng.choice(["Dyn", "YNyn", "Yzn"])
        tap = {"tap_side": rng.choice(["hv", "lv"]), "tap_neutral": 0, "tap_step_percent": 2.5}
        tap |= {"tap_pos": rng.integers(-2, 3), "tap_changer_type": "Ratio"}
        shift = 0 if group == "YNyn" else rng.choice([30, 150])
        add_trafo(net, parent, bus, group, shift_degree=shift, parallel=rng.integers(1, 3), **tap)
    elif kind > 0.92 and parent != 5:
        pp.create_switch(net, parent, bus, "b")
    elif kind > 0.84:
        zero = {f"{x}0_pu": 0.03 for x in ("rft", "xft", "rtf", "xtf")}
        zero |= {f"{x}0_pu": 0.0 for x in ("gf", "bf", "gt", "bt")}
        pp.create_impedance(net, parent, bus, 0.01, 0.02, 2.0, **zero)
    else:
        km = rng.uniform(0.2, 1) * (5 if kv > 1 else 0.08)
        pp.create_line_from_parameters(net, parent, bus, km, **CABLE, parallel=rng.integers(1, 3))
    return bus


def _add_demands(rng, net, bus, balanced):
    size = 0.2 if net.bus.vn_kv[bus] > 1 else 0.015
    for _ in range(rng.integers(0, 3)):
        kind, own = rng.integers(5), {"type": rng.choice(["wye", "delta"])}
        own |= {"scaling": rng.choice([1, 0.7]), "in_service": rng.random() < 0.9}
        p, q = size * rng.uniform(0, 1, (2, 1 if balanced else 3)) * np.ones(3)
        if kind < 2:
            (pp.create_load, pp.create_sgen)[kind](net, bus, p[0], q[0], **own)
        elif kind < 4:
            create = (pp.create_asymmetric_load, pp.create_asymmetric_sgen)[kind - 2]
            create(net, bus, *p, *(q / 3), **own)
        else:
            pp.create_shunt(net, bus, -q[0], p[0] / 10)


def by_phase(table, pattern):
    return table[[pattern.format(phase) for phase in "abc"]].to_numpy()


def bus_voltage(net):
    table = net.res_bus_3ph
    return by_phase(table, "vm_{}_pu") * np.exp(1j * np.radians(by_phase(table, "va_{}_degree")))
