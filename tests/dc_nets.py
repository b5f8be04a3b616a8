"""Seeded random nets with DC grids or heated lines, and a check of the DC side's own laws."""

import numpy as np
import pandapower as pp

from tests.adapters.pandapower.test_facts import DEVICES, add_tcsc
from tests.nets import ring


def vsc(net, bus, bus_dc, ac=("q_mvar", 0.0), dc=("p_mw", 0.0), **extra):
    modes = dict(zip(("control_mode_ac", "control_value_ac"), ac, strict=True))
    modes |= dict(zip(("control_mode_dc", "control_value_dc"), dc, strict=True))
    if np.ndim(bus_dc):
        return pp.create_vsc_stacked(net, bus, *bus_dc, 0.4, 10, 0.6, 0.02, **modes | extra)
    return pp.create_vsc(net, bus, bus_dc, 0.2, 5, 0.3, 0.02, **modes | extra)


def dc_line(net, first, second, km=60.0, **extra):
    return pp.create_line_dc_from_parameters(net, first, second, km, 0.05, 0.2, **extra)


def link():
    """Point to point, in a ring."""
    net = ring()
    dc_line(net, *pp.create_buses_dc(net, 2, 150))
    vsc(net, 1, 0, ("vm_pu", 1.01), ("vm_pu", 1.02))
    vsc(net, 3, 1, ("q_mvar", 2), ("p_mw", 8))
    return net


def dc_net(seed, islands=True, spread=0.03):
    """An AC bus has one converter or gen at most, as "nr" needs.

    `spread` is that of the DC set-points. "nr" starts at 1 pu, and mostly diverges from 1.01.
    """
    rng = np.random.default_rng(seed)
    net = ring(14, 3.0)
    net.sn_mva = float(rng.choice([1, 10, 100])) if pp.__version__ >= "3.5" else 1.0
    net.load.const_z_p_percent = np.where(net.load.bus == 9, 40.0, 0.0)
    pp.create_gen(net, 13, 10, 1.02, min_q_mvar=-1, max_q_mvar=rng.uniform(1, 9), slack_weight=1)
    if rng.random() < 0.3:
        add = DEVICES[rng.integers(len(DEVICES))]
        add(net, controllable=add is not add_tcsc)  # Its target would have two solutions.
    free = list(rng.permutation(range(5, 13)))
    for _ in range(rng.integers(1, 3)):
        _add_dc_grid(net, rng, free, islands, 1 + rng.uniform(-spread, spread))
    stray = pp.create_bus_dc(net, 150, in_service=rng.random() < 0.5)
    pp.create_load_dc(net, stray, 1.0, index=100 + len(net.load_dc))
    return net


def _add_dc_grid(net, rng, free, islands, vm_pu):
    def on_ac():
        return ("vm_pu", rng.uniform(1, 1.02)) if rng.random() < 0.5 else ("q_mvar", rng.normal())

    count, first = int(rng.integers(1, 6)), len(net.bus_dc) * 2
    buses = pp.create_buses_dc(net, count, rng.choice([150, 320]), first + rng.permutation(count))
    for k in range(1, count):
        dc_line(net, buses[rng.integers(k)], buses[k], rng.uniform(30, 200), parallel=1 + k % 2)
    if count > 2:
        dc_line(net, buses[-1], buses[0], in_service=rng.random() < 0.7)
    has_source = count > 1 and net.source_dc.empty and rng.random() < 0.3
    if has_source:
        pp.create_source_dc(net, buses[0], vm_pu)
    else:
        vsc(net, free.pop(), buses[0], on_ac(), ("vm_pu", vm_pu))
    others = buses[has_source:]
    if count > 1 and not has_source and rng.random() < 0.3:
        vsc(net, free.pop(), buses[1], on_ac(), ("vm_pu", vm_pu + 1e-4))
    for _ in range(2):
        power, is_on = ("p_mw", rng.uniform(-8, 8)), rng.random() < 0.8
        vsc(net, free.pop(), rng.choice(others), on_ac(), power, in_service=is_on)
    on = {"in_service": rng.random() < 0.8, "index": 100 + len(net.load_dc)}
    pp.create_load_dc(net, rng.choice(others), rng.uniform(-2, 5), rng.uniform(0.5, 1), **on)
    if islands and rng.random() < 0.5:
        near, far = pp.create_buses(net, 2, 110)
        pp.create_line(net, near, far, 10, "149-AL1/24-ST1A 110.0")
        pp.create_load(net, far, 6, 2)
        vsc(net, near, rng.choice(others), ("slack", rng.uniform(1, 1.03)))


def with_weather(net, seed):
    rng, count = np.random.default_rng(seed), len(net.line)
    ranges = {
        "temperature_degree_celsius": (10, 70),
        "reference_temperature_degree_celsius": (15, 25),
        "air_temperature_degree_celsius": (-10, 40),
        "alpha": (0.003, 0.005),
        "wind_speed_m_per_s": (0, rng.choice([1, 30])),
        "wind_angle_degree": (0, 90),
        "solar_radiation_w_per_sq_m": (0, 1000),
        "solar_absorptivity": (0.3, 0.9),
        "emissivity": (0.3, 0.9),
        "conductor_outer_diameter_m": (0.01, 0.03),
        "r_theta_kelvin_per_mw": (20, 200),
        "mc_joule_per_m_k": (300, 900),
    }
    for column, (low, high) in ranges.items():
        net.line[column] = rng.uniform(low, high, count)
    net.line["tdpf"] = rng.random(count) < 0.8
    net.line.loc[net.line.tdpf & (rng.random(count) < 0.3), list(ranges)[:4]] = np.nan
    return net


def dc_imbalance_mw(net):
    """The worst error in a DC bus's balance, a line's law, or a converter's own balance."""
    kv = (net.res_bus_dc.vm_pu * net.bus_dc.vn_kv).fillna(0)
    total, errors = dict.fromkeys(net.bus_dc.index, 0.0), []

    def take(buses, mw):
        for bus, each in zip(buses, mw, strict=True):
            total[bus] += each

    line, ends = net.line_dc, (net.line_dc.from_bus_dc, net.line_dc.to_bus_dc)
    ohm = net.res_line_dc.get("r_ohm_per_km", line.r_ohm_per_km) * line.length_km / line.parallel
    at_from, at_to = (kv[end].to_numpy() for end in ends)
    ka = (at_from - at_to) / ohm * line.in_service * (at_from * at_to != 0)
    errors += [net.res_line_dc.p_from_mw - at_from * ka, net.res_line_dc.p_to_mw + at_to * ka]
    take(ends[0], at_from * ka)
    take(ends[1], -at_to * ka)
    take(net.load_dc.bus_dc, net.res_load_dc.p_dc_mw)
    take(net.source_dc.bus_dc, -net.res_source_dc.p_dc_mw)
    take(net.vsc.bus_dc, net.res_vsc.p_dc_mw)
    take(net.vsc_stacked.bus_dc_plus, net.res_vsc_stacked.p_dc_mw_p)
    take(net.vsc_stacked.bus_dc_minus, net.res_vsc_stacked.p_dc_mw_m)
    res, given = net.res_vsc, net.vsc
    ac_ka = np.hypot(res.p_mw, res.q_mvar) / res.vm_pu / net.bus.vn_kv[given.bus].to_numpy()
    idle_mw = given.pl_dc_mw * res.vm_dc_pu**2
    dc_ka = (res.p_dc_mw - idle_mw) / kv[given.bus_dc].to_numpy()
    losses = ac_ka**2 * given.r_ohm + dc_ka**2 * given.r_dc_ohm + idle_mw
    errors.append(res.p_mw + res.p_dc_mw - losses.fillna(0))
    return np.abs(np.concatenate([list(total.values()), *errors])).max()
