"""InvControls, and generators that hold a voltage, as inverters whose curves Newton solves with."""

from collections.abc import Iterator, Mapping, Sequence
from math import sqrt

import numpy as np

from ciflow.adapters.opendss.controls import PICKS
from ciflow.adapters.opendss.elements import Element
from ciflow.adapters.opendss.instance import Properties
from ciflow.adapters.opendss.inverters import Converter, read_curve
from ciflow.adapters.opendss.loads import loads_are_admittances
from ciflow.adapters.opendss.pv import PvSystem
from ciflow.adapters.opendss.script import Script
from ciflow.adapters.opendss.storage import Battery
from ciflow.compiled.arrays import Floats
from ciflow.inverters.laws import (
    NARROWEST,
    POWER_FACTOR_FIRST,
    STATED_POWER_FACTOR,
    UNLIMITED,
    VAR_FIRST,
    VOLT_VAR,
    WATT_PF,
    WATT_VAR,
    Law,
    Points,
)
from ciflow.multiphase.controls.protocol import MEAN
from ciflow.multiphase.model.inverters import Inverter, Sensor
from ciflow.multiphase.model.loads import Loads
from ciflow.multiphase.model.primitives import Primitives

Unit = PvSystem | Battery
_MODES = "voltvar", "voltwatt", "vv_vw", "wattpf", "wattvar"
# A Q limit above this stands for none, and makes a generator's curve no steeper.
_MOST_KVAR = 1e6


class InverterReader:
    """`by_name` has the engine's node for each name, as "650.1". It restates the units' `loads`."""

    def __init__(
        self,
        script: Script,
        elements: Sequence[Element],
        primitives: Primitives,
        loads: Loads,
        by_name: Mapping[str, int],
        base_kv: Floats,
    ) -> None:
        self._script, self._instance, self._elements = script, script.instance, elements
        self._primitives, self._loads, self._by_name = primitives, loads, by_name
        self._base_kv, self._ground = base_kv, len(base_kv)

    def read(self, controls: Sequence[str], units: Mapping[int, Unit]) -> dict[int, Inverter]:
        """By element. `units` are the PV systems and the storage that are in service."""
        found, owner = dict(self._regulating_generators()), dict[int, str]()
        index = {str(self._elements[element]): element for element in units}
        for name in (name for name in controls if name.startswith("invcontrol.")):
            own = Properties(self._instance, name)
            try:
                curves = _Curves(self._script, own)
                for element in (index[x] for x in _members(own) or index if x in index):
                    if (other := owner.setdefault(element, name)) != name:
                        raise ValueError(f"controls {self._elements[element]}, as {other} does")
                    found[element] = self._inverter(element, units[element], own, curves)
            except ValueError as error:
                raise self._script.history.refusal(name, str(error)) from None
        return found

    def _inverter(self, element: int, unit: Unit, own: Properties, curves: "_Curves") -> Inverter:
        loads = self._loads.of_element(self._primitives.first, element)
        stated, state = unit.in_snapshot()
        self._loads.power[loads] = -stated / (1000 * len(loads))
        sensors = self._monitored(own) if curves.has_buses else self._terminals(element)
        if curves.pick >= 0:
            if curves.pick >= len(sensors):
                raise ValueError(f"monitors a phase that {self._elements[element]} lacks")
            sensors = [sensors[curves.pick]]
        law = curves.law_for(unit, str(self._elements[element]))
        return Inverter(
            law=law._replace(rating=law.rating / 1000),
            loads=tuple(loads.tolist()),
            sensors=tuple(sensors),
            pick=MEAN if curves.pick >= 0 else curves.pick,
            state=state,
        )

    def _sensor(self, plus: int, minus: int, kv: float) -> Sensor:
        node = min(plus, minus)
        base = kv / self._base_kv[node] if node < self._ground else 1.0
        return Sensor(plus=plus, minus=minus, base=float(base))

    def _terminals(self, element: int) -> list[Sensor]:
        """OpenDSS takes each phase to the ground, whatever the connection."""
        own, first = self._elements[element], self._primitives.first[element]
        kv = Properties(self._instance, str(own), own.place).number("kv")
        nodes = self._primitives.node[first : first + own.phases].tolist()
        return [
            self._sensor(n, self._ground, kv / sqrt(3) if own.phases in (2, 3) else kv)
            for n in nodes
        ]

    def _monitored(self, own: Properties) -> list[Sensor]:
        places, volts = own.words("monbus"), own.numbers("monbusesvbase")
        if len(volts) < len(places) or not all(volts):
            raise ValueError("needs a monbusesvbase for each monbus")
        sensors = []
        for place, base in zip(places, volts, strict=False):
            bus, *numbers = place.split(".")
            names = [
                f"{bus}.{number}" for number in (numbers if len(numbers) == 2 else numbers[:1])
            ]
            if not names or any(name not in self._by_name for name in names):
                raise ValueError(f"monitors {place}, which is no node")
            plus, minus, *_ = *(self._by_name[name] for name in names), self._ground
            sensors.append(self._sensor(plus, minus, base / 1000))
        return sensors

    def _regulating_generators(self) -> Iterator[tuple[int, Inverter]]:
        """A generator of model 3 is on a curve that is all but vertical."""
        if ("generator", "model") not in self._script.history.touched:
            return
        for k, element in enumerate(self._elements):
            own = Properties(self._instance, str(element), element.place)
            if element.kind != "generator" or element.is_open or own.number("model") != 3:
                continue
            if not loads_are_admittances(self._instance):
                yield k, self._regulating_generator(k, own)

    def _regulating_generator(self, element: int, own: Properties) -> Inverter:
        loads, node = self._loads.of_element(self._primitives.first, element), self._primitives.node
        low, high, target = own.number("minkvar"), own.number("maxkvar"), own.number("vpu")
        # Its kVA does not limit its Q, and a synchronous condenser's is next to nothing.
        most = max(-low, high, 1e-9)
        rating = max(own.number("kva"), abs(own.number("kw")), min(most, _MOST_KVAR), 1.0)
        if low > high:
            raise self._script.history.refusal(own.name, "has a minkvar above its maxkvar")
        # OpenDSS divides the voltage across a delta by √3, even across a single phase.
        is_single_delta = len(loads) == 1 and own.word("conn") in ("delta", "ll")
        width = NARROWEST / rating
        curve = Points(
            x=(target - width * high, target - width * low + 1e-15), y=(high / most, low / most)
        )
        law = Law(
            rating=rating / 1000,
            priority=UNLIMITED,
            q_mode=VOLT_VAR,
            q_curve=curve,
            q_base_up=most / rating,
            q_base_down=most / rating,
        )
        sensors = (
            Sensor(
                plus=int(node[self._loads.plus[k]]),
                minus=int(node[self._loads.minus[k]]),
                base=self._loads.rated[k] * (sqrt(3) if is_single_delta else 1),
            )
            for k in loads
        )
        return Inverter(law=law, loads=tuple(loads.tolist()), sensors=tuple(sensors))


def _members(own: Properties) -> list[str]:
    return [name if "." in name else f"pvsystem.{name}" for name in own.words("derlist")]


class _Curves:
    """An InvControl's settings."""

    def __init__(self, script: Script, own: Properties) -> None:
        self._mode = mode = own.word("combimode") or own.word("mode")
        if mode not in _MODES:
            known = ", ".join(_MODES)
            raise ValueError(f"has the mode {mode or 'none'}; ciflow has the modes {known}")
        if loads_are_admittances(script.instance):
            raise ValueError("cannot act with loadmodel=admittance")
        names = "vvc_curve1", "voltwatt_curve", "voltwattch_curve", "wattpf_curve", "wattvar_curve"
        self._curves = {name: read_curve(script.instance, own.word(name)) for name in names}
        self._of_headroom = own.word("refreactivepower") == "varaval"
        self._watt_axis, calculation = own.word("voltwattyaxis"), own.word("monvoltagecalc")
        self.has_buses = bool(own.words("monbus"))
        # Of a list of buses, OpenDSS counts from 0.
        self.pick = PICKS.get(calculation) or int(calculation) - (not self.has_buses)

    def law_for(self, unit: Unit, name: str) -> Law:
        law = unit.converter.law
        up, down = (0.0, 0.0) if self._of_headroom else (law.q_high, -law.q_low)
        law = law._replace(q_base_up=up, q_base_down=down)
        if self._mode in ("voltvar", "vv_vw"):
            if law.priority == POWER_FACTOR_FIRST:
                raise ValueError(f"has no one settled state with the pfpriority of {name}")
            law = law._replace(q_mode=VOLT_VAR, q_curve=self._needed("vvc_curve1").without_steps())
        if self._mode in ("voltwatt", "vv_vw"):
            law = self._with_volt_watt(law, unit, name)
        if isinstance(unit, Battery) and law.cuts_out_vars and unit.converter.cut_out_kw:
            raise ValueError(f"controls {name}, whose vars cut out; ciflow has no model of that")
        if self._mode in ("wattpf", "wattvar"):
            law = self._of_power(law, unit.converter, is_pv=isinstance(unit, PvSystem))
        return law

    def _needed(self, name: str) -> Points:
        if (curve := self._curves[name]) is None:
            raise ValueError(f"has no {name}")
        return curve

    def _with_volt_watt(self, law: Law, unit: Unit, name: str) -> Law:
        is_pv, rated = isinstance(unit, PvSystem), unit.converter.rated_kw / law.rating
        bases = {"pavailablepu": 0.0, "pmpppu": rated, "pctpmpppu": law.p_most, "kvaratingpu": 1.0}
        if not is_pv and self._watt_axis == "pavailablepu":
            raise ValueError(f"has no one settled state with pavailablepu on {name}")
        # Its P is cut for the vars that it gives, and they for that P, so the power factor stays.
        ratio = unit.converter.kvar_per_kw
        has_room = abs(ratio) / sqrt(1 + ratio**2) < min(law.q_high, -law.q_low)
        if law.q_mode == STATED_POWER_FACTOR and law.priority == VAR_FIRST and has_room:
            law = law._replace(priority=POWER_FACTOR_FIRST)
        taking = None if is_pv else self._curves["voltwattch_curve"]
        return law._replace(
            give_curve=self._needed("voltwatt_curve").without_steps(),
            take_curve=taking and taking.without_steps(),
            p_base=bases[self._watt_axis],
        )

    def _of_power(self, law: Law, converter: Converter, is_pv: bool) -> Law:
        """OpenDSS reads these curves at the panels' power, of which storage has none."""
        rated = converter.rated_kw / law.rating
        share = law.p_most / rated if is_pv else 0.0
        if self._mode == "wattpf":
            curve = self._needed("wattpf_curve")
            return law._replace(q_mode=WATT_PF, q_curve=curve, p_to_x=share / rated, p_share=share)
        curve, unit = self._needed("wattvar_curve"), min(rated, 1.0)
        if self._of_headroom and min(law.q_high, -law.q_low) < 1:
            raise ValueError("has wattvar with varaval and a kvarmax, which ciflow cannot follow")
        most = unit * min(_first_at_one(curve), 1.0)
        return law._replace(
            q_mode=WATT_VAR,
            q_curve=curve,
            p_to_x=share / unit,
            p_most=most if is_pv else law.p_most,
        )


def _first_at_one(curve: Points) -> float:
    """Where a watt-var curve asks for all the Q that there is, OpenDSS lets P grow no further."""
    for k in range(1, len(curve.x)):
        before, after = curve.y[k - 1 : k + 1]
        if curve.x[k] > 0 and abs(before) < 1 <= abs(after):
            share = (np.sign(after) - before) / (after - before)
            return float(curve.x[k - 1] + share * (curve.x[k] - curve.x[k - 1]))
    return np.inf
