"""A pair of windings as a branch: the model that all transformers are made of."""

from typing import Annotated, NamedTuple

import numpy as np

from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.table import Table
from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints, filled
from ciflow.compiled.jit import inlined, kernel
from ciflow.grid.checks import refuse


class Windings(NamedTuple):
    """`r_share` and `x_share` are the parts of the leakage impedance on the high-voltage side."""

    sn_mva: Annotated[Floats, "winding"]
    hv_kv: Annotated[Floats, "winding"]
    lv_kv: Annotated[Floats, "winding"]
    shift_degree: Annotated[Floats, "winding"]
    vk_percent: Annotated[Floats, "winding"]
    vkr_percent: Annotated[Floats, "winding"]
    pfe_kw: Annotated[Floats, "winding"]
    i0_percent: Annotated[Floats, "winding"]
    parallel: Annotated[Floats, "winding"]
    derating: Annotated[Floats, "winding"]
    r_share: Annotated[Floats, "winding"]
    x_share: Annotated[Floats, "winding"]


def add_windings(draft: Draft, span: slice, windings: Windings, taps: Floats) -> None:
    """Fill branches whose ends are set. `taps` has factors of hv_kv and lv_kv, and an angle."""
    model, rule, out = draft.options["trafo_model"], draft.options["trafo_loading"], draft.branches
    if model not in ("t", "pi"):
        raise ValueError(f'trafo_model must be "t" or "pi", not {model!r}')
    if rule not in ("current", "power"):
        raise ValueError(f'trafo_loading must be "current" or "power", not {rule!r}')
    if rule == "power":
        out.rated_by_power[span] = True
    _pi_sections(
        w=windings,
        taps=taps,
        kv=draft.kv,
        ends=out.ends,
        first=span.start,
        base_mva=draft.base_mva,
        as_t=model == "t",
        by_power=rule == "power",
        ratio=out.ratio,
        shift=out.shift,
        impedance=out.impedance,
        charging=out.charging,
        rating=out.rating,
    )


def no_taps(count: int) -> Floats:
    taps = filled((3, count), 1.0)
    taps[2] = 0.0
    return taps


def no_load_mva(sn_mva: Floats, pfe_kw: Floats, i0_percent: Floats) -> Complexes:
    """What the core takes at its rated voltage."""
    active, apparent = pfe_kw / 1000, i0_percent / 100 * sn_mva
    taken: Complexes = active + 1j * np.sqrt(np.maximum(apparent**2 - active**2, 0.0))
    return taken


def refuse_excess_resistance(table: Table, used: Bools, vk: Floats, vkr: Floats, side: str) -> None:
    cause = f"its vkr{side}_percent is above its vk{side}_percent"
    refuse(used & (np.abs(vkr) > np.abs(vk)), table.describe, cause)


@kernel
def _pi_sections(
    w: Windings,
    taps: Floats,
    kv: Floats,
    ends: Ints,
    first: int,
    base_mva: float,
    as_t: bool,
    by_power: bool,
    ratio: Floats,
    shift: Floats,
    impedance: Complexes,
    charging: Complexes,
    rating: Floats,
) -> None:
    mva, parallel, vk, vkr = w.sn_mva, w.parallel, w.vk_percent, w.vkr_percent
    for n in range(len(mva)):
        k = first + n
        hv_pu, lv_pu = w.hv_kv[n] / kv[ends[0, k]], w.lv_kv[n] / kv[ends[1, k]]
        rated = mva[n] * parallel[n] * w.derating[n]
        rating[0, k], rating[1, k] = (rated, rated) if by_power else (rated / hv_pu, rated / lv_pu)
        hv_pu, lv_pu = hv_pu * taps[0, n], lv_pu * taps[1, n]
        ratio[k], shift[k] = hv_pu / lv_pu, np.radians(w.shift_degree[n]) + taps[2, n]
        # From per unit of the nameplate to that of the low-voltage bus.
        scale = lv_pu * lv_pu * base_mva / (mva[n] * parallel[n])
        r = vkr[n] / 100 * scale
        x = np.sign(vk[n]) * np.sqrt(vk[n] ** 2 - vkr[n] ** 2) / 100 * scale
        g = w.pfe_kw[n] / (1000 * mva[n])
        b = -np.sqrt(np.maximum(w.i0_percent[n] ** 2 / 1e4 - g * g, 0.0))
        z, y = complex(r, x), complex(g / scale, b / scale)
        charging[0, k] = charging[1, k] = y * 0.5
        if as_t and y != 0 and z != 0:
            z, charging[0, k], charging[1, k] = _t_as_pi(
                complex(r * w.r_share[n], x * w.x_share[n]), z, y
            )
        impedance[0, k] = impedance[1, k] = z


@inlined
def _t_as_pi(z_hv: complex, z: complex, y: complex) -> tuple[complex, complex, complex]:
    z_lv = z - z_hv
    z += z_hv * z_lv * y
    y *= z.conjugate() * (1 / (z.real * z.real + z.imag * z.imag))
    return z, z_lv * y, z_hv * y
