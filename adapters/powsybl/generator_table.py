"""The units as the engine's generators."""

from collections.abc import Sequence

import numpy as np

from ciflow.adapters.powsybl.branch_table import joined
from ciflow.adapters.powsybl.regulation import Regulation
from ciflow.adapters.powsybl.tables import BASE_MVA
from ciflow.adapters.powsybl.units import UnitTable
from ciflow.compiled.arrays import Floats, ranges
from ciflow.grid.capability import QCurves
from ciflow.grid.elements import Generators


def generator_table(
    units: Sequence[UnitTable], regulation: Regulation, slacks: list[int], stored_vm: Floats
) -> Generators:
    """One that holds no voltage has its Q for both limits, so that it keeps it beside others."""

    def per_unit(name: str) -> Floats:
        return joined(units, name) / BASE_MVA

    holds, bus, p, q = regulation.holds, regulation.bus, per_unit("p"), per_unit("q")
    low, high, curves = per_unit("q_min"), per_unit("q_max"), _of_holders(regulation)
    for k, unit in enumerate(curves.unit.tolist()):
        own = slice(curves.ptr[k], curves.ptr[k + 1])
        low[unit] = np.interp(p[unit], curves.p[own], curves.q_min[own])
        high[unit] = np.interp(p[unit], curves.p[own], curves.q_max[own])
    # For a remote plant this is only a start.
    v_set, is_local = stored_vm.copy(), holds & ~regulation.is_remote
    v_set[bus[is_local]] = regulation.vm_pu[is_local]
    is_svc = holds & np.repeat(
        [x.table.kind == "svc" for x in units], [len(x.table) for x in units]
    )
    return Generators(
        bus=bus,
        power=p + 1j * q,
        v_set=v_set[bus],
        q_min=np.where(holds, low, q),
        q_max=np.where(holds, high, q),
        p_min=per_unit("p_min"),
        p_max=per_unit("p_max"),
        in_service=joined(units, "in_service"),
        slack_share=np.isin(np.arange(len(bus)), slacks).astype(float),
        slack_weight=np.maximum(per_unit("weight"), 0.0),
        scaling=np.ones(len(bus)),
        slack_range=np.array((per_unit("lowest_target"), per_unit("highest_target"))),
        q_curves=curves if len(curves.unit) else None,
        limits_susceptance=is_svc if is_svc.any() else None,
    )


def _of_holders(regulation: Regulation) -> QCurves:
    curves = regulation.curves
    kept = regulation.holds[curves.unit]
    points, _ = ranges(curves.ptr[:-1][kept], curves.ptr[1:][kept])
    return QCurves(
        unit=curves.unit[kept],
        ptr=np.append(0, np.diff(curves.ptr)[kept].cumsum()),
        p=curves.p[points],
        q_min=curves.q_min[points],
        q_max=curves.q_max[points],
    )
