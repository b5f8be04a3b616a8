"""The properties that bear on a power flow, and that ciflow has no model of."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from ciflow.adapters.opendss.elements import Element
from ciflow.adapters.opendss.instance import Properties
from ciflow.adapters.opendss.script import Script
from ciflow.errors import CaseError

REFUSED, REFUSED_IN_SERIES, WARNED = "refused", "refused in a series", "warned of"


class Rule(NamedTuple):
    """`matters` tells from an object whether its value does."""

    matters: Callable[[Properties], object]
    verdict: str = REFUSED
    cause: str = "which ciflow has no model of"


def _is_set(name: str) -> Rule:
    return Rule(lambda own: own.flag(name))


def _has_open_neutral(own: Properties) -> bool:
    is_wye = own.word("conn") not in ("delta", "ll")
    return is_wye and own.number("rneut") >= 0 and own.activate().NodeOrder[-1] != 0


def _is_dispatched(own: Properties) -> bool:
    has_signal = own.word("dispmode") != "default" and not own.flag("forceon")
    return has_signal and own.number("dispvalue") > 0


_HAS_MEMORY = "which gives it a memory that ciflow has no model of"
UNFOLLOWED = {
    ("generator", "balanced"): _is_set("balanced"),
    ("generator", "usefuel"): _is_set("usefuel")._replace(verdict=REFUSED_IN_SERIES),
    ("generator", "dispvalue"): Rule(_is_dispatched, REFUSED_IN_SERIES),
    ("load", "cvrcurve"): Rule(
        lambda own: own.word("cvrcurve") and own.number("model") == 4, REFUSED_IN_SERIES
    ),
    ("load", "rneut"): Rule(
        _has_open_neutral, WARNED, cause="which is left out: give it as a Reactor"
    ),
    ("invcontrol", "hysteresis_offset"): Rule(
        lambda own: own.number("hysteresis_offset"), cause=_HAS_MEMORY
    ),
    ("invcontrol", "voltage_curvex_ref"): Rule(
        lambda own: own.word("voltage_curvex_ref") != "rated", cause=_HAS_MEMORY
    ),
    ("invcontrol", "rateofchangemode"): Rule(
        lambda own: own.word("rateofchangemode") != "inactive", cause=_HAS_MEMORY
    ),
}
for _kind in ("pvsystem", "storage"):
    UNFOLLOWED[_kind, "balanced"] = _is_set("balanced")
    UNFOLLOWED[_kind, "controlmode"] = Rule(
        lambda own: own.word("controlmode") == "gfm", cause="and ciflow's inverters form no grid"
    )
UNFOLLOWED["storage", "limitcurrent"] = _is_set("limitcurrent")
UNFOLLOWED["pvsystem", "limitcurrent"] = _is_set("limitcurrent")._replace(
    verdict=WARNED, cause="which is left out: it counts only below vminpu and above vmaxpu"
)


def check_properties(script: Script, elements: Sequence[Element], controls: Sequence[str]) -> str:
    """Refuse or warn. Returns why no series can follow the script's shapes, if it cannot."""
    obstacle = ""
    for rule, sentence in _findings(script, elements, controls):
        if rule.verdict == REFUSED:
            raise CaseError(sentence)
        if rule.verdict == WARNED:
            script.history.cautions.append(sentence)
        else:
            obstacle = f"{sentence} in a series"
    return obstacle


def _findings(
    script: Script, elements: Sequence[Element], controls: Sequence[str]
) -> Iterator[tuple[Rule, str]]:
    """The first object that each rule holds for."""
    places = {str(element): element.place for element in elements} | dict.fromkeys(controls)
    for kind, name in sorted(UNFOLLOWED.keys() & script.history.touched):
        if name == "cvrcurve" and script.history.mode in ("daily", "duty"):
            continue
        rule, own = UNFOLLOWED[kind, name], (x for x in places if x.startswith(f"{kind}."))
        objects = (Properties(script.instance, each, places[each]) for each in own)
        if found := next(filter(rule.matters, objects), None):
            cause = f"has {name}={found.word(name)}, {rule.cause}"
            yield rule, script.history.sentence(found.name, cause)
