"""Random profiles of any column of a net, random outages, and each step's net and tables."""

import copy

import numpy as np
import pandas as pd

from tests.nets import tolerance_of

_PHASES = [f"{p}_{phase}_{unit}" for phase in "abc" for p, unit in (("p", "mw"), ("q", "mvar"))]
INJECTIONS = {
    "load": "p_mw q_mvar scaling",
    "sgen": "p_mw q_mvar scaling",
    "storage": "p_mw q_mvar scaling",
    "motor": "scaling",
    "asymmetric_sgen": "scaling",
    "gen": "p_mw scaling",
    "ward": "ps_mw qs_mvar",
    "xward": "ps_mw",
    "load_dc": "p_dc_mw",
}
OTHERS = {
    "bus": "in_service max_vm_pu",
    "line": "in_service length_km max_i_ka temperature_degree_celsius wind_speed_m_per_s",
    "trafo": "in_service tap_pos tap_side vk_percent max_loading_percent",
    "trafo3w": "in_service tap_pos",
    "impedance": "in_service xft_pu",
    "switch": "closed z_ohm",
    "load": "in_service const_z_p_percent",
    "sgen": "in_service max_q_mvar",
    "gen": "in_service max_q_mvar slack_weight",
    "ext_grid": "va_degree",
    "motor": "cos_phi",
    "asymmetric_load": " ".join(_PHASES[:2]),
    "shunt": "step in_service",
    "ward": "pz_mw",
    "xward": "in_service x_ohm",
    "dcline": "p_mw",
    "svc": "in_service",
    "tcsc": "set_p_to_mw",
    "vsc": "control_value_ac control_value_dc in_service",
    "line_dc": "length_km",
}
_OUT = "line", "trafo", "trafo3w", "impedance", "gen", "ext_grid", "dcline", "line_dc", "vsc"


def columns_of(net, tables):
    return [
        (t, c) for t, names in tables.items() if len(net[t]) for c in names.split() if c in net[t]
    ]


def _other_value(rng, column, value):
    if column in ("in_service", "closed"):
        return bool(value) ^ (rng.random() < 0.25)
    if column in ("tap_pos", "step"):
        return float(rng.integers(1, 3))
    if column == "tap_side":
        return rng.choice(["hv", "lv"])
    near = column.startswith("control_value") or column.endswith("vm_pu")
    return value * (rng.uniform(0.998, 1.002) if near else rng.uniform(0.6, 1.1))


def random_profiles(net, rng, steps, injections=4, others=3):
    """Injections change at every step. The other columns take turns among three grids."""
    profiles, grid_of = {}, rng.integers(3, size=steps)
    for tables, count, source in (
        (INJECTIONS, injections, range(steps)),
        (OTHERS, others, grid_of),
    ):
        known = columns_of(net, tables)
        for k in rng.permutation(len(known))[: rng.integers(count + 1)]:
            table, column = known[k]
            own = net[table][column].sample(frac=rng.uniform(0.6, 1), random_state=rng)
            rows = [[_other_value(rng, column, value) for value in own] for _ in range(steps)]
            profiles[table, column] = pd.DataFrame([rows[k] for k in source], columns=own.index)
    if rng.random() < 0.3:
        shifts = rng.uniform(-0.004, 0.004, (steps, 1))
        profiles |= {
            (n, "vm_pu"): pd.DataFrame(net[n].vm_pu.values + shifts, columns=net[n].index)
            for n in ("gen", "ext_grid")
            if len(net[n])
        }
    return profiles


def random_outages(net, rng, steps):
    elements = [(name, id_) for name in _OUT for id_ in net[name].index]
    counts = rng.choice([0, 1, 1, 2], steps)
    return [[elements[k] for k in rng.choice(len(elements), count)] or None for count in counts]


def net_at(net, profiles, step, outage=None):
    """It shares the tables that stay as they are."""
    net = copy.copy(net)
    for table in {table for table, _ in (*profiles, *(outage or ()))}:
        net[table] = net[table].copy()
    for (table, column), frame in profiles.items():
        net[table].loc[frame.columns, column] = frame.iloc[step].to_numpy(frame.dtypes.iloc[0])
    for table, id_ in outage or ():
        net[table].at[id_, "in_service"] = False
    return net


def assert_close(got, wanted, column, place):
    if wanted.dtype == object:
        assert list(got) == list(wanted), place
        return
    got, wanted = np.asarray(got, float), np.asarray(wanted, float)
    if column.startswith("va_"):
        got = wanted + (got - wanted + 180) % 360 - 180
    assert (np.isnan(got) == np.isnan(wanted)).all(), place
    allowed = 10 * tolerance_of(column) + 1e-5 * np.abs(wanted) * (
        column in ("x_ohm", "r_theta_kelvin_per_mw")
    )
    assert not (np.abs(got - wanted) > allowed).any(), f"{place}: {got} {wanted}"


class Tables:
    """A study's tables, each made once."""

    def __init__(self, study):
        self.study, self.made = study, {}

    def assert_row(self, row, name, wanted):
        for column, values in wanted.items():
            if (name, column) not in self.made:
                self.made[name, column] = self.study.table(name, column)
            got = self.made[name, column].iloc[row]
            got = got if got.index.equals(wanted.index) else got.reindex(wanted.index)
            assert_close(got, values, column, f"row {row}, {name}.{column}")
