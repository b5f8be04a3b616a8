"""Loads, generators, PV systems and storage, with the bands of voltage that OpenDSS gives them."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ciflow.adapters.opendss.elements import CONVERTING, Element
from ciflow.adapters.opendss.instance import Instance, Properties
from ciflow.adapters.opendss.script import Script
from ciflow.compiled.arrays import Floats, Ints
from ciflow.multiphase.model.loads import CONSTANT, IMPEDANCE, Loads, Shares, curve, zip_curve

_AS_ADMITTANCE = 2
FIXED_Q = {"load": (6, 7), "generator": (4, 5)}
_MODELS = {
    "load": range(1, 9),
    "generator": (1, 2, 3, 4, 5, 7),
    "pvsystem": (1, 2),
    "storage": (1, 2),
}


class _Model(NamedTuple):
    """`numbers` are a load's exponents, its ZIP shares and cut-off, or a fixed Q's multiplier."""

    kind: str
    number: int
    edges: tuple[float, float, float]
    numbers: tuple[float, ...] = ()
    # As an impedance, a single-phase generator in delta has a third of its power in OpenDSS.
    outside: float = 1.0


def loads_are_admittances(instance: Instance) -> bool:
    return bool(instance.ActiveCircuit.Solution.LoadModel == _AS_ADMITTANCE)


def read_loads(script: Script, elements: Sequence[Element], first: Ints, kv: Floats) -> Loads:
    """`first` is each element's first conductor, and `kv` each conductor's base voltage."""
    plus, minus, power, factor, rated, curve_index = [], [], [], [], [], []
    models: dict[_Model, int] = {}
    is_linear = loads_are_admittances(script.instance)
    for at, element in zip(first.tolist(), elements, strict=False):
        if element.kind not in CONVERTING:
            continue
        model, pairs, rated_kv, mva = _read(script, element)
        index = models.setdefault(model._replace(number=2) if is_linear else model, len(models))
        sign = (1.0 if element.kind in ("load", "storage") else -1.0) * (not element.is_open)
        for one, other in pairs:
            plus.append(at + (one if element.nodes[one] else other))
            minus.append(at + (other if element.nodes[one] else one))
            power.append(mva)
            factor.append(sign)
            rated.append(rated_kv / kv[plus[-1]])
            curve_index.append(index)
    curves = [_curve(model) for model in models] or [zip_curve(CONSTANT, CONSTANT)]
    return Loads(
        plus=np.array(plus, np.int64),
        minus=np.array(minus, np.int64),
        power=np.array(power, complex),
        factor=np.array(factor, float),
        rated=np.array(rated, float),
        curve=np.array(curve_index, np.int64),
        curves=np.array(curves),
    )


def _read(script: Script, element: Element) -> tuple[_Model, list[tuple[int, int]], float, complex]:
    """The model, the pairs of conductors, and the rated kV and the MVA between each pair."""
    own = Properties(script.instance, str(element), element.place)
    phases, width = element.phases, element.width
    frequency = script.instance.ActiveCircuit.Solution.Frequency
    is_delta = own.word("conn") in ("delta", "ll")
    pairs = [(k, (k + 1) % width if is_delta else width - 1) for k in range(phases)]
    kv = own.number("kv") / (np.sqrt(3) if phases in (2, 3) and not is_delta else 1)
    # OpenDSS's own matrix has the power after all multipliers, limits and curves.
    admittances = np.array([-element.admittance[pair] for pair in pairs])
    if np.abs(admittances - admittances[0]).max() > 1e-9 * np.abs(admittances).max():
        raise script.history.refusal(str(element), "is open in only some of its phases")
    mva, model = complex(admittances[0].conjugate() * kv**2), _model(script, element, own)
    if (ratio := frequency / own.number("basefreq")) != 1:
        # The matrix has the susceptance at the circuit's frequency, but the power is as stated.
        mva = complex(mva.real, mva.imag * ratio)
    if element.kind == "generator" and model.number == 3:  # Its matrix has a hundredth of it.
        mva *= 1 if loads_are_admittances(script.instance) else 100
    if element.kind != "load" and is_delta and phases == 1:
        mva, model = 3 * mva, model._replace(outside=1 / 3)
    if element.kind == "storage":  # Its matrix has its rating instead.
        mva = -complex(own.number("kw"), own.number("kvar")) / (1000 * phases)
        mva *= not element.is_open
    if model.number in FIXED_Q.get(element.kind, ()) and mva:
        mvar = own.number("kvar") / (1000 * phases) * (1 if element.kind == "load" else -1)
        model = model._replace(numbers=(round(mva.imag / mvar, 12) if mvar else 1.0,))
        mva = complex(mva.real, mvar)
    return model, pairs, kv, mva


def _model(script: Script, element: Element, own: Properties) -> _Model:
    kind, number = element.kind, int(own.number("model"))
    if number not in _MODELS[kind]:
        known = ", ".join(map(str, _MODELS[kind]))
        raise script.history.refusal(
            str(element), f"has model={number}; ciflow has the models {known}"
        )
    low = own.number("vlowpu") if kind == "load" else 0.0
    model = _Model(
        kind=kind, number=number, edges=(low, own.number("vminpu"), own.number("vmaxpu"))
    )
    if kind == "load" and number == 4:
        return model._replace(numbers=(own.number("cvrwatts"), own.number("cvrvars")))
    return model._replace(numbers=tuple(own.numbers("zipv"))) if number == 8 else model


@lru_cache(256)
def _curve(model: _Model) -> Floats:
    of_power, of_current = (_bands(model, exponent) for exponent in (0, 1))
    impedance, number, edges = [IMPEDANCE] * 4, model.number, model.edges
    if number == 2:
        impedance = [(model.outside, 0.0, 0.0)] * 4
        return curve(impedance, impedance, (np.inf, np.inf, np.inf))
    if number in FIXED_Q.get(model.kind, ()):
        of_p = _bands(model, 0, ramp=False)
        is_constant = number == FIXED_Q[model.kind][0]
        outside = (model.outside, 0.0, 0.0)
        lowest = (model.numbers[0], 0.0, 0.0) if model.numbers else IMPEDANCE
        return curve(of_p, [lowest, outside, CONSTANT if is_constant else outside, outside], edges)
    if model.kind == "generator" and number == 3:
        return zip_curve(CONSTANT, CONSTANT)
    if model.kind == "generator" and number == 7:
        # Below vminpu its current stays as it is there, and OpenDSS turns its Q round.
        limited = 1 / edges[1] if edges[1] else 0.0
        of_p, of_q = ([(0.0, i, 0.0)] * 2 + [CONSTANT] * 2 for i in (limited, -limited))
        return curve(of_p, of_q, edges)
    if number == 3:
        return curve(of_power, [*of_power[:2], IMPEDANCE, of_power[3]], edges)
    if number == 4:
        return curve(of_power, of_power, edges, (model.numbers[0], model.numbers[1]))
    if number == 8:
        parts = np.array((impedance, of_current, of_power))
        of_p, of_q = (
            [IMPEDANCE, *map(tuple, np.tensordot(model.numbers[k : k + 3], parts, 1)[1:])]
            for k in (0, 3)
        )
        return curve(of_p, of_q, edges, cut_off=model.numbers[6])
    both = of_current if number == 5 else of_power
    return curve(both, both, edges)


def _bands(model: _Model, exponent: int, ramp: bool = True) -> list[Shares]:
    """Constant power (0) or current (1) between vminpu and vmaxpu, and an impedance outside.

    Below vminpu a load's current falls in a straight line, to that of its rated impedance.
    """
    low, v_min, v_max = model.edges
    above, below = (
        (model.outside * v ** (exponent - 2) if v > 0 else 1.0, 0.0, 0.0) for v in (v_max, v_min)
    )
    if model.kind == "load" and ramp and v_min > low:
        slope = (v_min ** (exponent - 1) - low) / (v_min - low)
        below = slope, low * (1 - slope), 0.0
    inside = (0.0, 1.0, 0.0) if exponent else CONSTANT
    return [IMPEDANCE if model.kind == "load" else below, below, inside, above]
