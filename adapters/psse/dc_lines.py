"""Two-terminal DC lines as HvdcLinks, with the converters' taps where the file has them."""

from math import sqrt

import numpy as np

from ciflow.adapters.psse.buses import BusTable
from ciflow.adapters.psse.records import GridFile
from ciflow.compiled.arrays import Array
from ciflow.controls.hvdc import Converter, HvdcLink
from ciflow.errors import CaseError, warn

_BLOCKED, _POWER, _CURRENT = range(3)
_LEAST_OHM = 1e-9
_DEFAULTS = {"rcomp": 0.0, "delti": 0.0}
_NEEDED = "rdc", "setvl", "vschd"
# Each converter's fields end in r or i.
_CONVERTER_DEFAULTS = {"tr": 1.0, "tap": 1.0, "xcap": 0.0}
_CONVERTER_NEEDED = "nb", "anmn", "rc", "xc", "ebas"


def dc_links(file: GridFile, buses: BusTable) -> list[HvdcLink]:
    records, links = file["twotermdc"], []
    mode, names = records.codes("mdc", _BLOCKED, range(3)), records.texts("name")
    defaults = _DEFAULTS | {n + end: v for n, v in _CONVERTER_DEFAULTS.items() for end in "ri"}
    needed = *_NEEDED, *(name + end for name in _CONVERTER_NEEDED for end in "ri")
    values: dict[str, Array] = {name: records.numbers(name, v) for name, v in defaults.items()}
    values |= {name: records.numbers(name, needed=mode != _BLOCKED) for name in needed}
    values |= {f"ip{end}": buses.ids[buses.find(records, f"ip{end}")] for end in "ri"}
    for row in np.flatnonzero((mode != _BLOCKED) & (values["setvl"] != 0)).tolist():
        line = {name: column[row].item() for name, column in values.items()}
        if line["xcapr"] or line["xcapi"]:
            warn(f"DC line {names[row]}: its commutating capacitors are not modelled")
        try:
            links.append(_link(line, mode[row] == _POWER))
        except (ValueError, ZeroDivisionError, OverflowError) as error:
            cause = error if isinstance(error, CaseError) else "no current meets its schedule"
            raise records.error(row, "name", f"DC line {names[row]}: {cause}") from None
    return links


def _link(line: dict[str, float], holds_power: bool) -> HvdcLink:
    """The converters' resistances count with the line's, so voltages are those inside them.

    The inverter holds its own voltage plus RCOMP times the current at VSCHD. A positive order of
    power is the rectifier's, and a negative one the inverter's.
    """
    order, scheduled, compounding = line["setvl"], line["vschd"], line["rcomp"]
    current = order / 1e3
    if holds_power:
        slope = (line["rdc"] if order > 0 else 0.0) - compounding
        current = 2 * abs(order) / (scheduled + sqrt(scheduled**2 + 4 * slope * abs(order)))
    own = {end: 2 * line[f"nb{end}"] * line[f"rc{end}"] for end in "ri"}
    resistance = max(line["rdc"] + own["r"] + own["i"], _LEAST_OHM)
    inverter_kv = scheduled - (compounding + own["i"]) * current
    rectifier, inverter = (
        Converter(
            line[f"ip{end}"],
            valve_kv=line[f"ebas{end}"] * line[f"tr{end}"] / line[f"tap{end}"],
            commutation_ohm=line[f"xc{end}"],
            bridges=int(line[f"nb{end}"]),
        )
        for end in "ri"
    )
    return HvdcLink(
        rectifier,
        inverter,
        resistance_ohm=resistance,
        p_mw=(inverter_kv + resistance * current) * current if holds_power else None,
        i_ka=None if holds_power else current,
        extinction_degree=line["anmni"],
        inverter_kv=inverter_kv,
        min_firing_degree=line["anmnr"],
        current_margin=line["delti"],
    )
