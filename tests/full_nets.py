"""Seeded random nets with every element and column that a power flow reads, and their options.

They keep clear of what docs/drop-in.md lists as differing from "nr" on purpose.
"""

import numpy as np
import pandapower as pp
import pandas as pd
from hypothesis import strategies as st

from tests import built_in

NAN = np.nan
MODEL_OPTIONS = {
    "enforce_p_lims": st.booleans(),
    "voltage_depend_loads": st.booleans(),
    "calculate_voltage_angles": st.sampled_from([True, False, "auto"]),
    "consider_line_temperature": st.booleans(),
    "neglect_open_switch_branches": st.booleans(),
    "switch_rx_ratio": st.sampled_from([0.5, 2]),
    "delta_q": st.sampled_from([0, 0.5]),
    "trafo_model": st.sampled_from(["t", "pi"]),
    "trafo_loading": st.sampled_from(["current", "power"]),
    "trafo3w_losses": st.sampled_from(["hv", "mv", "lv", "star"]),
}
SOLVE_OPTIONS = {"enforce_q_lims": st.booleans(), "distributed_slack": st.booleans()}


def options_of(*choices):
    return st.fixed_dictionaries({}, optional={k: v for each in choices for k, v in each.items()})


def full_net(seed, facts=None, plain_slack=False):
    """`plain_slack` leaves out what the distributed slack of "nr" crashes on."""
    net = _Maker(seed, facts).net
    if plain_slack:
        net.xward, net.ext_grid = net.xward.iloc[:0].copy(), net.ext_grid.iloc[:1].copy()
    return net


class _Maker:
    """Writes whole tables, which is fifty times faster than pandapower's create functions."""

    def __init__(self, seed, facts):
        self.rng = np.random.default_rng(seed)
        self.net = built_in.empty(sn_mva=float(self.rng.choice([1, 10, 100])))
        self.net.f_hz = float(self.rng.choice([50, 60]))
        self.facts = self.chance(0.25) if facts is None else facts
        # With FACTS "nr" starts flat, and would not get round a vector group.
        self.shift = 0.0 if self.facts else float(self.rng.choice([0, 30, 150]))
        self._buses()
        self._lines()
        self._trafos()
        self._trafo3ws()
        self._switches()
        self._sources()
        self._demands()
        self._equivalents()
        self._tables()
        if self.facts:
            self._devices()

    def chance(self, share, count=None):
        return self.rng.random(count) < share

    def between(self, low, high, count=None):
        return self.rng.uniform(low, high, count)

    def some_blank(self, values):
        return np.where(self.chance(0.3, len(values)), NAN, values)

    def any_of(self, choices, count):
        return [choices[k] for k in self.rng.integers(len(choices), size=count)]

    def table(self, name, **columns):
        """With ids in any order, and pandapower's dtypes."""
        count, blanks = len(next(iter(columns.values()))), {"b": False, "f": NAN, "u": 1}
        for column, dtype in self.net[name].dtypes.items():
            values = columns.get(column, column == "in_service" or blanks.get(dtype.kind))
            values = list(values) if np.ndim(values) else [values] * count
            columns[column] = (np.array if isinstance(dtype, np.dtype) else pd.array)(values, dtype)
        ids = self.rng.permutation(2 * count)[:count]
        if name == "bus" and self.facts:  # "nr" takes the id of an ssc's inner bus for its row.
            ids = np.arange(count)
        self.net[name] = pd.DataFrame(columns, index=ids)
        return self.net[name].index.tolist()

    def _buses(self):
        kv = [110.0] * 11 + [20.0] * 8 + [10.0] * 2
        on = np.arange(len(kv)) != (10 if self.chance(0.6) else -1)
        limits = self.between(0.97, 1.0, 21), self.between(1.0, 1.03, 21)
        ids = self.table(
            "bus",
            vn_kv=kv,
            in_service=on,
            min_vm_pu=self.some_blank(limits[0]),
            max_vm_pu=self.some_blank(limits[1]),
        )
        self.hv, (self.twin, self.spare, self.dead) = ids[:8], ids[8:11]
        self.mv, self.lone, self.lv = ids[11:18], ids[18], ids[19:]

    def _lines(self):
        hv, mv = self.hv, self.mv
        ends = [(hv[k], hv[(k + 1) % 8]) for k in range(8)]
        ends += [tuple(self.rng.choice(hv, 2, replace=False)) for _ in range(3)]
        ends += [(self.twin, self.spare), (self.dead, hv[6])[:: self.rng.choice([1, -1])]]
        ends += [(mv[0], mv[1]), (mv[3], mv[4])]
        count, first, second = len(ends), *zip(*ends, strict=True)
        self.lines = self.table(
            "line",
            from_bus=first,
            to_bus=second,
            length_km=np.r_[self.between(5, 25, count - 2), 2, 1],
            r_ohm_per_km=self.between(0.05, 0.2, count),
            x_ohm_per_km=self.between(0.3, 0.4, count),
            c_nf_per_km=self.between(0, 12, count),
            g_us_per_km=self.between(0, 1, count),
            max_i_ka=self.between(0.05, 0.6, count),
            df=self.between(0.7, 1, count),
            parallel=self.rng.integers(1, 3, count),
            in_service=self.chance(0.8, count) | (np.arange(count) < 8),
            max_loading_percent=self.some_blank(self.between(20, 100, count)),
            temperature_degree_celsius=self.between(10, 70, count),
            alpha=self.between(0.003, 0.005, count),
        )

    def _tap(self, prefix, count, sides, types=("Ratio", "Symmetrical", "Ideal", None)):
        kind = np.array(self.any_of(types, count), object)
        ideal, by_degree = kind == "Ideal", self.chance(0.5, count)
        columns = {
            "changer_type": kind,
            "side": self.any_of(sides, count),
            "neutral": self.any_of([0.0, 1.0], count),
            "min": -9.0,
            "max": 9.0,
            "pos": self.rng.integers(-2, 3, count).astype(float),
            "step_percent": np.where(ideal & by_degree, NAN, self.between(0.5, 1.5, count)),
            "step_degree": np.where(
                by_degree, np.where(ideal, 0.4, 60.0), self.any_of([0, NAN], count)
            ),
        }
        return {f"{prefix}_{name}": values for name, values in columns.items()}

    def _trafos(self):
        hv, mv, extra = self.hv, self.mv, {}
        if self.chance(0.4):
            extra |= self._tap("tap2", 3, ("hv", "lv"))
        if self.chance(0.4):
            extra["leakage_resistance_ratio_hv"] = self.between(0.2, 0.8, 3)
            extra["leakage_reactance_ratio_hv"] = self.between(0.2, 0.8, 3)
        self.trafos = self.table(
            "trafo",
            hv_bus=[hv[3], hv[4], self.twin],
            lv_bus=[mv[0], mv[0], mv[5]],
            sn_mva=self.between(25, 40, 3),
            vn_hv_kv=self.between(108, 112, 3),
            vn_lv_kv=self.between(20, 20.5, 3),
            vk_percent=self.between(10, 14, 3),
            vkr_percent=self.between(0.2, 0.5, 3),
            pfe_kw=self.any_of([0.0, 14.0], 3),
            i0_percent=self.any_of([0.0, 0.02, 0.3], 3),
            shift_degree=self.shift,
            parallel=self.rng.integers(1, 3, 3),
            df=self.between(0.7, 1, 3),
            in_service=[True, *self.chance(0.85, 2)],
            tap_dependency_table=self.chance(0.25, 3),
            id_characteristic_table=[0, 1, 2],
            max_loading_percent=self.between(10, 100, 3),
            **self._tap("tap", 3, ("hv", "lv", "hv", None)),
            **extra,
        )

    def _trafo3ws(self):
        at_star, tap = self.chance(0.4, 2), self._tap("tap", 2, ("hv", "mv", "lv"))
        tap["tap_changer_type"][at_star] = "Ratio"
        tap["tap_step_percent"][at_star] = 1.2
        tap["tap_step_degree"][at_star] = self.rng.choice([0, 40])
        extra = {"loss_side": self.any_of(["hv", "mv", "lv"], 2)} if self.chance(0.3) else {}
        for side, mva, kv in (("hv", 63, 110), ("mv", 25, 20), ("lv", 38, 10)):
            extra[f"sn_{side}_mva"] = mva * self.between(0.9, 1.1, 2)
            extra[f"vn_{side}_kv"] = kv * self.between(0.99, 1.02, 2)
            extra[f"vk_{side}_percent"] = self.between(9, 12, 2)
            extra[f"vkr_{side}_percent"] = self.between(0.25, 0.35, 2)
        self.trafo3ws = self.table(
            "trafo3w",
            hv_bus=[self.hv[2], self.hv[5]],
            mv_bus=[self.mv[4], self.mv[6]],
            lv_bus=self.lv,
            pfe_kw=35.0,
            i0_percent=self.between(0.01, 0.9, 2),
            shift_mv_degree=self.shift,
            shift_lv_degree=self.shift / 2,
            tap_at_star_point=at_star,
            in_service=[True, self.chance(0.7)],
            tap_dependency_table=self.chance(0.25, 2),
            id_characteristic_table=[3, 4],
            **tap,
            **extra,
        )

    def _switches(self):
        net, mv = self.net, self.mv
        rows = [(self.hv[1], self.twin, "b", 0.0, 0.9), (mv[1], mv[2], "b", NAN, 0.8)]
        rows += [(mv[2], mv[3], "b", 0.1, 0.8), (self.spare, self.dead, "b", 0.0, 0.3)]
        for line in self.lines[7:13]:
            rows += [(net.line.at[line, f"{e}_bus"], line, "l", 0.0, 0.8) for e in ("from", "to")]
        for trafo in self.trafos[1:]:
            rows += [(net.trafo.at[trafo, f"{e}_bus"], trafo, "t", 0.0, 0.8) for e in ("hv", "lv")]
        for side in ("hv", "mv", "lv"):
            rows.append(
                (net.trafo3w.at[self.trafo3ws[1], f"{side}_bus"], self.trafo3ws[1], "t3", 0.0, 0.8)
            )
        bus, element, kind, z_ohm, share = zip(*rows, strict=True)
        closed, in_ka = self.chance(np.array(share), len(rows)), self.some_blank(np.ones(len(rows)))
        self.table(
            "switch", bus=bus, element=element, et=kind, z_ohm=z_ohm, closed=closed, in_ka=in_ka
        )

    def _limits(self, count, mvar, mw):
        has_q = np.where(self.chance(0.8, count), 1.0, NAN)
        return {
            "min_q_mvar": -self.between(0.1, 1, count) * mvar * has_q,
            "max_q_mvar": self.between(0.1, 1, count) * mvar * has_q,
            "min_p_mw": self.some_blank(self.between(0, 0.3, count) * mw),
            "max_p_mw": self.some_blank(self.between(0.5, 1, count) * mw),
            "scaling": self.between(0.6, 1.2, count),
            "in_service": self.chance(0.85, count),
            "id_q_capability_characteristic": 0,
            "curve_style": "straightLineYValues",
        }

    def _sources(self):
        hv, by_gen = self.hv, self.chance(0.3)
        angle = 0.0 if self.facts else self.between(-180, 180) * self.chance(0.5)
        second = self.chance(0.3)
        self.table(
            "ext_grid",
            bus=[hv[0], self.lone],
            vm_pu=[1.02, 1.01],
            va_degree=[angle, 5.0],
            slack_weight=1.0,
            in_service=[not by_gen, second],
        )
        limits = self._limits(4, 15, 12)
        limits["in_service"][0] = by_gen
        self.table(
            "gen",
            bus=[hv[0], hv[1], self.twin, hv[2]],
            p_mw=self.between(0, 12, 4),
            vm_pu=[1.02, 1.015, 1.015, 1.017],
            slack=[True, False, False, False],
            slack_weight=[1.0, *self.any_of([0, 0.5, 2], 3)],
            **limits,
        )
        if self.chance(0.5):
            self.table(
                "dcline",
                from_bus=[hv[3]],
                to_bus=hv[4],
                p_mw=self.between(-5, 5),
                loss_percent=1.0,
                loss_mw=0.1,
                vm_from_pu=1.01,
                vm_to_pu=1.012,
                max_p_mw=self.rng.choice([NAN, 3]),
                in_service=self.chance(0.85),
                **{f"min_q_{end}_mvar": -self.between(2, 30) for end in ("from", "to")},
                **{f"max_q_{end}_mvar": self.between(2, 30) for end in ("from", "to")},
            )

    def _powers(self, buses, most, names=("p_mw", "q_mvar")):
        count = len(buses)
        powers = {name: self.between(-0.1, 1, count) * most for name in names}
        return {"bus": buses, **powers, "in_service": self.chance(0.85, count)}

    def _demands(self):
        hv, mv = self.hv, self.mv
        buses = [*hv[:6], *mv, self.twin, self.lone, self.dead, hv[7], *self.lv]
        has_zip = (np.arange(len(buses)) >= len(buses) - 3) * self.chance(0.5)
        shares = {
            f"const_{a}_{b}_percent": self.between(0, 50, len(buses)) * has_zip
            for a in "zi"
            for b in "pq"
        }
        self.table(
            "load", **self._powers(buses, 3), scaling=self.between(0.5, 1.5, len(buses)), **shares
        )
        self.table("sgen", **self._powers([mv[1], mv[2], hv[5]], 3) | self._limits(3, 2, 3))
        self.table("storage", **self._powers(self.any_of(mv, 2), 1), scaling=0.8)
        self.table(
            "motor",
            **self._powers(self.any_of(mv, 2), 0.5, ["pn_mech_mw"]),
            cos_phi=0.85,
            efficiency_percent=93.0,
            loading_percent=70.0,
            scaling=1.1,
        )
        phases = [
            f"{p}_{phase}_{unit}" for phase in "abc" for p, unit in (("p", "mw"), ("q", "mvar"))
        ]
        for name in ("asymmetric_load", "asymmetric_sgen"):
            self.table(name, **self._powers(self.any_of(mv, 2), 0.3, phases), scaling=0.9)

    def _equivalents(self):
        hv, parts = self.hv, ("ps_mw", "qs_mvar", "pz_mw", "qz_mvar")
        self.table("ward", **self._powers([hv[5], self.mv[5]], 2, parts))
        self.table(
            "xward",
            **self._powers([hv[6]], 2, parts),
            r_ohm=2.0,
            x_ohm=30.0,
            vm_pu=1.01,
            slack_weight=float(self.rng.integers(2)),
        )
        values = {
            f"{part}{way}_pu": self.between(0.02, 0.025) * (4 if part == "x" else 1)
            for part in "rx"
            for way in ("ft", "tf")
        }
        values |= {f"{part}{end}_pu": self.between(0, 0.005) for part in "gb" for end in "ft"}
        self.table(
            "impedance",
            from_bus=[hv[1]],
            to_bus=hv[5],
            sn_mva=80.0,
            in_service=self.chance(0.85),
            **values,
        )
        tabled = self.chance(0.4)
        self.table(
            "shunt",
            bus=[self.twin, self.rng.choice(self.mv)],
            q_mvar=self.between(-1, 0.5, 2),
            p_mw=0.05,
            vn_kv=[self.rng.choice([NAN, 115]), 21],
            step=self.rng.integers(1, 3, 2),
            in_service=self.chance(0.85, 2),
            step_dependency_table=[tabled, False],
            id_characteristic_table=[0 if tabled else None, None],
        )

    def _tables(self):
        net, count = self.net, 25
        steps = {"id_characteristic": np.arange(5).repeat(5), "step": np.tile(np.arange(-2, 3), 5)}
        steps |= {
            "voltage_ratio": self.between(0.97, 1.03, count),
            "angle_deg": self.between(-1, 1, count),
        }
        for side in ("", "_hv", "_mv", "_lv"):
            steps[f"vk{side}_percent"] = self.between(9, 12, count)
            steps[f"vkr{side}_percent"] = self.between(0.25, 0.35, count)
        net["trafo_characteristic_table"] = pd.DataFrame(steps)
        shunt = {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-1.0, -2.5], "p_mw": [0.0, 0.1]}
        net["shunt_characteristic_table"] = pd.DataFrame(shunt)
        if self.chance(0.5):
            curve = {
                "p_mw": [0.0, 3, 12],
                "q_min_mvar": [-1.0, -0.3, -8],
                "q_max_mvar": [1.5, 0.4, 8],
            }
            net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 0, **curve})
            pp.control.create_q_capability_characteristics_object(net)
            for name in ("gen", "sgen"):
                net[name]["reactive_capability_curve"] = self.chance(0.5, len(net[name]))

    def _devices(self):
        hv = self.hv

        def state():
            return {"controllable": self.chance(0.6), "in_service": self.chance(0.8)}

        angle = {"thyristor_firing_angle_degree": self.between(138, 145)}
        angle |= {"min_angle_degree": 90.0, "max_angle_degree": 180.0}
        self.table(
            "svc",
            bus=[hv[7]],
            x_l_ohm=100.0,
            x_cvar_ohm=-200.0,
            set_vm_pu=1.012,
            **angle,
            **state(),
        )
        self.table(
            "tcsc",
            from_bus=[hv[0]],
            to_bus=hv[5],
            x_l_ohm=1.0,
            x_cvar_ohm=-10.0,
            set_p_to_mw=-self.between(8, 12),
            **angle,
            **state(),
        )
        self.table(
            "ssc",
            bus=[hv[5]],
            r_ohm=0.5,
            x_ohm=20.0,
            set_vm_pu=1.012,
            vm_internal_pu=1.02,
            va_internal_degree=0.0,
            **state(),
        )


def edit(net, seed):
    """What users do between calls, each in another of the ways that pandas offers."""
    rng = np.random.default_rng(seed)
    edits = [
        lambda: net.load.p_mw.values.__imul__(1.1),
        lambda: net.line.__setitem__("length_km", net.line.length_km * 1.2),
        lambda: net.line.loc.__setitem__((net.line.index[9], "in_service"), bool(rng.integers(2))),
        lambda: net.switch.at.__setitem__((rng.choice(net.switch.index), "closed"), False),
        lambda: net.switch.__setitem__("closed", True),
        lambda: net.trafo.__setitem__("tap_pos", rng.integers(-2, 3, len(net.trafo))),
        lambda: net.load.drop(net.load.index[0], inplace=True),
        lambda: net.storage.drop(net.storage.index, inplace=True),
        lambda: pp.create_load(net, net.bus.index[2], 1.0, 0.3),
        lambda: net.__setitem__("line", net.line.iloc[::-1].copy()),
        lambda: net.__setitem__("sn_mva", net.sn_mva * 2),
    ]
    for k in rng.choice(len(edits), 3, replace=False):
        edits[k]()
