"""A pair of windings as a branch: the model that all transformers are made of."""

from typing import NamedTuple

import numpy as np

from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.table import Table
from ciflow.compiled.arrays import Bools, Complexes, Floats, Ints
from ciflow.compiled.jit import kernel
from ciflow.grid.checks import refuse


class Windings(NamedTuple):
    """`hv_kv` and `lv_kv` are the rated voltages at the present taps; `shift` is in radians.

    `r_share` and `x_share` are the parts of the leakage impedance on the high-voltage side.
    """

    sn_mva: Floats
    hv_kv: Floats
    lv_kv: Floats
    shift: Floats
    vk_percent: Floats
    vkr_percent: Floats
    pfe_kw: Floats
    i0_percent: Floats
    parallel: Floats
    r_share: Floats
    x_share: Floats


def add_windings(draft: Draft, span: slice, windings: Windings) -> None:
    """Fill branches whose ends are already set."""
    model, branches = draft.options["trafo_model"], draft.branches
    if model not in ("t", "pi"):
        raise ValueError(f'trafo_model must be "t" or "pi", not {model!r}')
    branches.shift[span] = windings.shift
    given = np.array(windings), draft.kv, branches.ends, span.start, draft.base_mva, model == "t"
    _pi_sections(*given, branches.ratio, branches.impedance, branches.charging)


def rate(draft: Draft, span: slice, mva: Floats, rated_kv: Floats) -> Floats:
    """The ratings of both ends; `rated_kv` is without the taps."""
    rule, branches = draft.options["trafo_loading"], draft.branches
    if rule == "current":
        rating: Floats = mva * draft.kv[branches.ends[:, span]] / rated_kv
        return rating
    if rule != "power":
        raise ValueError(f'trafo_loading must be "current" or "power", not {rule!r}')
    branches.rated_by_power[span] = True
    return np.array((mva, mva))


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
    windings: Floats,
    kv: Floats,
    ends: Ints,
    first: int,
    base_mva: float,
    as_t: bool,
    ratio: Floats,
    impedance: Complexes,
    charging: Complexes,
) -> None:
    for row in range(windings.shape[1]):
        k = first + row
        mva, hv_kv, lv_kv, _, vk, vkr, pfe_kw, i0, parallel, r_share, x_share = windings[:, row]
        lv_pu = lv_kv / kv[ends[1, k]]
        ratio[k] = hv_kv / kv[ends[0, k]] / lv_pu
        # From per unit of the nameplate to that of the low-voltage bus.
        scale = lv_pu * lv_pu * base_mva / (mva * parallel)
        r = vkr / 100 * scale
        x = np.sign(vk) * np.sqrt(vk * vk - vkr * vkr) / 100 * scale
        g = pfe_kw / (1000 * mva)
        b = -np.sqrt(np.maximum(i0 * i0 / 1e4 - g * g, 0.0))
        z, y = complex(r, x), complex(g / scale, b / scale)
        y_hv = y_lv = y * 0.5
        if as_t and y != 0 and z != 0:
            z_hv = complex(r * r_share, x * x_share)
            z_lv = z - z_hv
            z += z_hv * z_lv * y
            y *= z.conjugate() * (1 / (z.real * z.real + z.imag * z.imag))
            y_hv, y_lv = z_lv * y, z_hv * y
        impedance[0, k] = impedance[1, k] = z
        charging[0, k], charging[1, k] = y_hv, y_lv
