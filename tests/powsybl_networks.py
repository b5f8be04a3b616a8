"""Random pypowsybl networks with every kind of element, and pypowsybl's own answers."""

import numpy as np
import pandas as pd
import pypowsybl

AS_THERE = {"release_q_limits": True, "distributed_slack": True}
LEVELS = 7


def frame(**columns):
    return pd.DataFrame(columns).set_index("id")


def tight(**options):
    tolerances = {
        "slackBusPMaxMismatch": "1e-5",
        "newtonRaphsonConvEpsPerEq": "1e-9",
        "maxReactivePowerMismatch": "1e-6",
        "maxOuterLoopIterations": "100",
        "reactiveLimitsMaxPqPvSwitch": "10",
    }
    return pypowsybl.loadflow.Parameters(provider_parameters=tolerances, **options)


def copy_of(network):
    return pypowsybl.network.load_from_binary_buffer(network.save_to_binary_buffer("XIIDM"))


def their_voltages(network, **options):
    """By bus, in per unit; None unless pypowsybl solves it. The network gets the solution."""
    results = pypowsybl.loadflow.run_ac(network, tight(**options))
    if not results or any(result.status.name != "CONVERGED" for result in results):
        return None
    buses = network.get_buses().query("connected_component == 0")
    kv = network.get_voltage_levels()["nominal_v"][buses["voltage_level_id"]].to_numpy()
    return buses.assign(v=buses["v_mag"] / kv * np.exp(1j * np.radians(buses["v_angle"])))


def distance(result, theirs):
    """The slacks are at other buses, so each synchronous area is turned to fit."""
    ours = pd.Series(result.voltage, result.bus.index)
    apart = 0.0
    for _, area in theirs.groupby("synchronous_component"):
        own, other = ours[area.index].to_numpy(), area["v"].to_numpy()
        apart = np.maximum(apart, abs(own * np.exp(1j * np.angle(other[0] / own[0])) - other).max())
    return apart


class Builder:
    """A ring of substations at 400 kV. The odd ones have nodes and two busbar sections."""

    def __init__(self, seed):
        self.random, self.network = np.random.default_rng(seed), pypowsybl.network.create_empty()
        self._nodes, self.third_winding = {}, {}
        self.network.create_substations(id="S")
        for k in range(LEVELS):
            self.level(f"H{k}", 400.0 if k != 4 else 380.0, has_nodes=k % 2 == 1)
        for name, kv in (("M", 225.0), ("T", 63.0), ("G", 20.0)):
            self.level(name, kv, has_nodes=False)

    def between(self, low, high):
        return float(self.random.uniform(low, high))

    def perhaps(self, chance=0.5):
        return bool(self.random.random() < chance)

    def level(self, name, kv, has_nodes):
        network = self.network
        network.create_voltage_levels(
            id=name,
            substation_id="S",
            topology_kind="NODE_BREAKER" if has_nodes else "BUS_BREAKER",
            nominal_v=kv,
            low_voltage_limit=kv * self.between(0.93, 1.0),
            high_voltage_limit=kv * self.between(1.03, 1.08),
        )
        coupler = {
            "id": f"{name} coupler",
            "voltage_level_id": name,
            "kind": "BREAKER",
            "open": False,
        }
        if has_nodes:
            self._nodes[name] = 2
            for node in (0, 1):
                network.create_busbar_sections(
                    id=f"{name} bar {node}", voltage_level_id=name, node=node
                )
            network.create_switches(node1=0, node2=1, **coupler)
        else:
            network.create_buses(id=[f"{name} a", f"{name} b"], voltage_level_id=[name] * 2)
            network.create_switches(bus1_id=f"{name} a", bus2_id=f"{name} b", **coupler)

    def at(self, level, side=""):
        """A terminal on one of the level's two halves, behind a breaker where it has nodes."""
        half, place = int(self.perhaps()), {f"voltage_level{side}_id": level}
        if level not in self._nodes:
            return place | {f"bus{side}_id": f"{level} {'ab'[half]}"}
        node = self._nodes[level] = self._nodes[level] + 3
        for kind, first, second in (
            ("DISCONNECTOR", half, node - 2),
            ("BREAKER", node - 2, node - 1),
        ):
            self.network.create_switches(
                id=f"{level} {kind.lower()} {node}",
                voltage_level_id=level,
                kind=kind,
                node1=first,
                node2=second,
                open=False,
            )
        self.network.create_internal_connections(voltage_level_id=level, node1=node - 1, node2=node)
        return place | {f"node{side}": node}

    def lines(self):
        pairs = [(k, (k + step) % LEVELS) for k in range(LEVELS) for step in (1, 2)]
        for first, second in pairs:
            shunts = {name: self.between(0, 1e-4) for name in ("b1", "b2")}
            self.network.create_lines(
                id=f"L{first}{second}",
                r=self.between(1, 4),
                x=self.between(15, 45),
                g1=self.between(0, 1e-6),
                g2=self.between(0, 1e-6),
                **shunts | self.at(f"H{first}", "1") | self.at(f"H{second}", "2"),
            )
        for name, level, key in (("B0", "H0", "X"), ("B3", "H3", "X"), ("B5", "H5", "Y")):
            self.network.create_boundary_lines(
                id=name,
                pairing_key=key,
                p0=self.between(-60, 60),
                q0=self.between(-20, 20),
                r=self.between(1, 2),
                x=self.between(10, 20),
                g=1e-6,
                b=self.between(0, 1e-4),
                **self.at(level),
            )
        self.network.create_tie_lines(id="tie", boundary_line1_id="B0", boundary_line2_id="B3")
        if self.perhaps():
            self.network.update_lines(id="L24", connected1=False)

    def transformers(self):
        for name, high, low, u1, u2, x in (
            ("up", "H0", "G", 410.0, 20.5, 0.08),
            ("down", "H2", "M", 400.0, 230.0, 14.0),
            ("shifter", "H1", "H4", 400.0, 385.0, 35.0),
        ):
            ends = self.at(high, "1") | self.at(low, "2")
            self.network.create_2_windings_transformers(
                id=name, rated_u1=u1, rated_u2=u2, r=x / 40, x=x, g=1e-5 / x, b=-2e-4 / x, **ends
            )
        legs = {}
        for side, level, kv in (("1", "H6", 405.0), ("2", "M", 225.0), ("3", "T", 64.0)):
            own = {"rated_u": kv, "r": 0.5, "x": self.between(20, 50), "g": 1e-7, "b": -3e-6}
            legs |= {name + side: value for name, value in own.items()} | self.at(level, side)
        self.network.create_3_windings_transformers(id="three", rated_u0=400.0, **legs)
        for name, side in (
            ("down", {}),
            ("shifter", {}),
            ("three", {"side": "THREE"} | self.third_winding),
        ):
            changer = frame(id=[name], tap=self.tap(), low_tap=-3, oltc=True, **side)
            rho = np.linspace(0.96, 1.04, 7) ** (0.2 if name == "shifter" else 1)
            self.network.create_ratio_tap_changers(changer, self.steps(name, rho=rho))
        changer = frame(
            id=["shifter"], tap=self.tap(), low_tap=-3, regulation_mode="CURRENT_LIMITER"
        )
        steps = self.steps("shifter", rho=np.ones(7), alpha=np.linspace(-4, 4, 7))
        self.network.create_phase_tap_changers(changer, steps)

    def tap(self):
        return int(self.random.integers(-3, 4))

    def steps(self, name, **columns):
        percents = {part: np.linspace(-1, 1, 7) * self.between(0, 8) for part in "rxgb"}
        return frame(id=[name] * 7, **percents, **columns)

    def generators(self):
        network, target = self.network, {k: self.between(402, 410) for k in range(LEVELS)}
        for name, level in (
            ("G0", "G"),
            ("G1", "H1"),
            ("G1b", "H1"),
            ("G3", "H3"),
            ("G4", "H4"),
            ("G6", "H6"),
        ):
            p, is_remote = self.between(120, 260), name == "G0" and self.perhaps(0.7)
            network.create_generators(
                id=name,
                target_p=p,
                target_q=self.between(-20, 40),
                target_v=target[int(name[1])] * (0.05 if level == "G" and not is_remote else 1),
                min_p=0.0,
                max_p=p + (600 if name in ("G3", "G6") else self.between(0, 60)),
                voltage_regulator_on=name in ("G0", "G3", "G6") or self.perhaps(0.7),
                **self.at(level),
            )
            if is_remote:
                network.update_generators(id=name, regulated_element_id="D0")
            low, high = -self.between(30, 150), self.between(30, 150)
            if name == "G3":
                network.create_minmax_reactive_limits(id=name, min_q=-900.0, max_q=900.0)
            elif self.perhaps():
                network.create_minmax_reactive_limits(id=name, min_q=low, max_q=high)
            else:
                sizes = np.array([1.0, 0.8, 0.3])
                curve = frame(
                    id=[name] * 3, p=[0.0, 150.0, 400.0], min_q=low * sizes, max_q=high * sizes
                )
                network.create_curve_reactive_limits(curve)
        if self.perhaps():
            network.create_extensions(
                "activePowerControl", id="G4", participate=self.perhaps(), droop=2.0
            )
        p = self.between(-40, 40)
        network.create_batteries(
            id="store", target_p=p, target_q=5.0, min_p=-50.0, max_p=50.0, **self.at("H2")
        )
        network.create_static_var_compensators(
            id="svc",
            b_min=-self.between(1e-4, 6e-4),
            b_max=self.between(1e-4, 6e-4),
            regulation_mode="VOLTAGE" if self.perhaps(0.7) else "REACTIVE_POWER",
            regulating=True,
            target_v=target[5],
            target_q=10.0,
            **self.at("H5"),
        )

    def loads(self):
        network = self.network
        for name, level in (*((f"D{k}", f"H{k}") for k in range(LEVELS)), ("DM", "M"), ("DT", "T")):
            network.create_loads(
                id=name, p0=self.between(60, 200), q0=self.between(0, 60), **self.at(level)
            )
        linear = frame(
            id=["bank"],
            model_type="LINEAR",
            section_count=int(self.random.integers(5)),
            **self.at("M"),
        )
        sections = frame(id=["bank"], g_per_section=1e-6, b_per_section=2e-4, max_section_count=4)
        network.create_shunt_compensators(linear, linear_model_df=sections)
        listed = frame(
            id=["coil"],
            model_type="NON_LINEAR",
            section_count=int(self.random.integers(3)),
            **self.at("H5"),
        )
        sections = frame(id=["coil"] * 2, g=[1e-6, 2e-6], b=[-1e-4, -3e-4])
        network.create_shunt_compensators(listed, non_linear_model_df=sections)

    def hvdc(self):
        network = self.network
        for name, level in (("V1", "H2"), ("V2", "H5")):
            network.create_vsc_converter_stations(
                id=name,
                loss_factor=self.between(0.5, 2),
                voltage_regulator_on=name == "V1" and self.perhaps(),
                target_v=404.0,
                target_q=self.between(-20, 20),
                **self.at(level),
            )
            network.create_minmax_reactive_limits(id=name, min_q=-50.0, max_q=50.0)
        for name, level in (("C1", "H0"), ("C2", "H3")):
            network.create_lcc_converter_stations(
                id=name, loss_factor=1.0, power_factor=0.9, **self.at(level)
            )
        for kind in "VC":
            modes = "SIDE_1_RECTIFIER_SIDE_2_INVERTER", "SIDE_1_INVERTER_SIDE_2_RECTIFIER"
            network.create_hvdc_lines(
                id=f"{kind} link",
                converter_station1_id=f"{kind}1",
                converter_station2_id=f"{kind}2",
                r=self.between(2, 20),
                nominal_v=320.0,
                max_p=200.0,
                target_p=self.between(20, 90),
                converters_mode=modes[self.perhaps()],
            )

    def limits(self):
        network, rows = self.network, []
        places = [
            (id_, side)
            for id_ in (*network.get_lines().index, "down", "shifter")
            for side in ("ONE", "TWO")
        ]
        for id_, side in (
            *places,
            ("three", "THREE"),
            ("B0", "NONE"),
            ("B3", "NONE"),
            ("B5", "NONE"),
        ):
            for kind, size in (("CURRENT", 1.4), ("APPARENT_POWER", 1.0), ("ACTIVE_POWER", 0.9)):
                if self.perhaps(0.6 if kind == "CURRENT" else 0.2):
                    value = size * self.between(40, 200)
                    for seconds, factor in ((-1, 1.0), (1200, self.between(1.05, 1.3)), (60, 1.5)):
                        own = {"side": side, "type": kind, "value": value * factor}
                        rows.append(
                            {
                                "element_id": id_,
                                "name": str(seconds),
                                "acceptable_duration": seconds,
                            }
                            | own
                        )
        network.create_operational_limits(pd.DataFrame(rows).set_index("element_id"))

    def build(self):
        for add in (
            self.lines,
            self.transformers,
            self.loads,
            self.generators,
            self.hvdc,
            self.limits,
        ):
            add()
        return self.network


def random_network(seed):
    return Builder(seed).build()
