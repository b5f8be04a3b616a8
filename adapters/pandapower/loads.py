"""The net's loads, sgens and storages one by one, and how they depend on the voltage."""

from dataclasses import replace
from functools import partial

import numpy as np
from pandapower.pypower.idx_bus import CID_P, CID_Q, CZD_P, CZD_Q

from ciflow.adapters.matpower import columns as c
from ciflow.adapters.matpower.case import complex_column
from ciflow.adapters.pandapower import internals
from ciflow.adapters.pandapower.internals import Net, Ppc
from ciflow.adapters.pandapower.parts import describe_row, elements, numbers
from ciflow.compiled.arrays import Complexes, Floats
from ciflow.errors import warn
from ciflow.grid.checks import refuse
from ciflow.grid.elements import Demands
from ciflow.grid.labels import Rows
from ciflow.grid.network import Network

_SIGNS = {"load": 1, "sgen": -1, "storage": 1}
_POWER_COLUMNS = {
    **dict.fromkeys(_SIGNS, ("p_mw", "q_mvar", "scaling")),
    **dict.fromkeys(("ward", "xward"), ("ps_mw", "qs_mvar")),
    "motor": ("pn_mech_mw", "cos_phi", "scaling"),
}


def demands(net: Net) -> Demands:
    """Each element with its own ZIP shares, as the net states them."""
    tables = [net[name] for name in _SIGNS]
    lookup = internals.lookup(net, "bus")
    rows = Rows(tuple(elements(net, n, lookup[net[n]["bus"].to_numpy()]) for n in _SIGNS), "load")
    power = np.concatenate([numbers(t, "p_mw") + 1j * numbers(t, "q_mvar") for t in tables])
    factors = [
        s * numbers(net[n], "scaling") * internals.supplied(net, n) for n, s in _SIGNS.items()
    ]
    shares = np.zeros((len(power), 2), np.complex128)
    if internals.options(net)["voltage_depend_loads"]:
        shares[: len(net.load)] = _load_shares(net)
    limits = np.tile([[-np.inf], [np.inf]], len(power))
    sgens = slice(len(net.load), len(net.load) + len(net.sgen))
    curves = internals.sgen_curve_limits(net)
    for limit, column in zip(limits, ("min_q_mvar", "max_q_mvar"), strict=True):
        limit[sgens] = numbers(net.sgen, column, limit[0] if len(limit) else np.nan)
        if curves is not None:
            given = numbers(curves.reindex(net.sgen.index), column)
            limit[sgens] = np.where(np.isnan(given), limit[sgens], given)
    return Demands(rows, power / net.sn_mva, np.concatenate(factors), shares, *limits / net.sn_mva)


def refuse_nan_powers(net: Net, ppc: Ppc) -> None:
    """pandapower's running sum spreads one NaN to all later buses, so look for its source."""
    if np.isfinite(ppc["bus"][:, c.PD : c.QD + 1]).all():
        return
    for table, columns in _POWER_COLUMNS.items():
        describe = partial(describe_row, net, table)
        for column in columns:
            bad = ~np.isfinite(numbers(net[table], column))
            refuse(bad, describe, f"its {column} is NaN or infinite")


def _load_shares(net: Net) -> Complexes:
    shares = np.column_stack(
        [
            numbers(net.load, f"const_{part}_p_percent")
            + 1j * numbers(net.load, f"const_{part}_q_percent")
            for part in "iz"
        ]
    )
    total = shares.sum(axis=1)
    cause = "its const_z and const_i percentages must add up to 100 or less"
    refuse(
        ~((total.real <= 100) & (total.imag <= 100)),
        partial(describe_row, net, "load"),
        cause,
    )
    return np.asarray(shares / 100, np.complex128)


def averaged_shares(net: Net, ppc: Ppc, own: Demands) -> Complexes:
    """pandapower's shares for each bus: the mean over its loads, however large they are.

    Of buses that are fused, the last that Python's set yields counts, as in pandapower.
    """
    active = np.flatnonzero(internals.supplied(net, "load"))
    all_buses = net.load["bus"].to_numpy()
    buses, group = np.unique(all_buses[active], return_inverse=True)
    means = np.zeros((len(buses), 2), np.complex128)
    np.add.at(means, group, own.zip_share[active])
    means /= np.bincount(group, minlength=len(buses))[:, None]
    order = np.array(list(set(all_buses.tolist())), np.int64)
    order = order[np.isin(order, buses)]
    shares = np.zeros((len(ppc["bus"]), 2), np.complex128)
    shares[internals.lookup(net, "bus")[order]] = means[np.searchsorted(buses, order)]
    ppc["bus"][:, (CID_P, CID_Q, CZD_P, CZD_Q)] = shares.view(np.float64)
    return shares


def zip_model(
    net: Net, ppc: Ppc, own: Demands, per_load: bool
) -> tuple[Demands, Complexes, Complexes]:
    """The elements and the buses' `zip_load` in the chosen model, and that of the per-load one."""
    exact = own.at_buses(own.power, len(ppc["bus"]))[1]
    if per_load:
        return own, exact, exact
    shares = averaged_shares(net, ppc, own)
    load = complex_column(ppc["bus"], c.PD, c.QD, 1 / ppc["baseMVA"])[:, None]
    averaged = load.real * shares.real + 1j * (load.imag * shares.imag)
    return replace(own, zip_share=shares[own.rows.position]), averaged, exact


def warn_of_averaging(network: Network, errors_mva: Floats, effect: str) -> bool:
    """Warn if pandapower's ZIP model is off at any bus, and say whether it is."""
    buses = np.argsort(-errors_mva)[: np.count_nonzero(errors_mva > 1e-6)]
    if len(buses):
        warn(
            "as in pandapower, ZIP shares are averaged over a bus's loads, applied to its sgens "
            f"too, and left out of res_gen and res_ext_grid{effect}. That matters at "
            f"{network.describe_buses(buses)}. Pass per_load_zip=True to model each load as given."
        )
    return len(buses) > 0
