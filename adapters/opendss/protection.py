"""The values past which fuses, relays and reclosers would open."""

from collections.abc import Iterator, Sequence
from math import inf, sqrt

from ciflow.adapters.opendss.elements import PASSIVE, PROTECTION, Element
from ciflow.adapters.opendss.instance import Instance, Properties
from ciflow.adapters.opendss.script import Script
from ciflow.compiled.arrays import Ints
from ciflow.multiphase.model.protection import Protection


def read_protection(
    script: Script, names: Sequence[str], elements: Sequence[Element], first: Ints
) -> Iterator[Protection]:
    """`first` is each element's first conductor."""
    index = {str(element): k for k, element in enumerate(elements)}
    for name in (name for name in names if name.startswith(PROTECTION)):
        own = Properties(script.instance, name)
        if (k := index.get(own.word("monitoredobj"))) is None:
            continue
        start = int(first[k]) + (int(own.number("monitoredterm")) - 1) * elements[k].width
        blank = Protection(name=name, conductors=range(start, start + elements[k].phases))
        device = _with_settings(blank, script.instance, own)
        if device is None or elements[k].kind not in PASSIVE:
            cause = "is not checked: it may open in OpenDSS, and here it stays as it is"
            script.history.cautions.append(script.history.sentence(name, cause))
        else:
            yield device


def _with_settings(device: Protection, instance: Instance, own: Properties) -> Protection | None:
    def multiples(curve: str) -> list[float]:
        name = own.word(curve)
        return Properties(instance, f"tcc_curve.{name}").numbers("c_array") if name else []

    def pickup(curve: str, side: str) -> float:
        if not (points := multiples(curve)):
            return inf
        return min(points[0] * own.number(f"{side}trip"), own.number(f"{side}inst") or inf)

    if own.name.startswith("fuse"):
        lowest = min(multiples("fusecurve"), default=inf)
        return device._replace(phase_amps=lowest * own.number("ratedcurrent"))
    if own.name.startswith("recloser") or own.word("type") == "current":
        suffix = "curve"
        if own.name.startswith("recloser"):
            suffix = "fast" if own.number("numfast") else "delayed"
        return device._replace(
            phase_amps=pickup(f"phase{suffix}", "phase"),
            ground_amps=pickup(f"ground{suffix}", "ground"),
        )
    if own.word("type") == "voltage":
        volts = 1000 * own.number("kvbase") / (sqrt(3) if len(device.conductors) > 1 else 1)
        return device._replace(
            over_volts=min((volts * each for each in multiples("overvoltcurve")), default=inf),
            under_volts=max((volts * each for each in multiples("undervoltcurve")), default=0.0),
        )
    if own.word("type") == "reversepower":
        return device._replace(reverse_watts=1000 * own.number("phaseinst"))
    return None
