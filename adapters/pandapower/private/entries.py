"""The private entries of a solved net. Each is made when it is first read, from the solve alone."""

from ciflow.adapters.pandapower import internals
from ciflow.adapters.pandapower.private.internal import Internal
from ciflow.adapters.pandapower.private.lazy import LazyDict
from ciflow.adapters.pandapower.private.numbering import InService, Numbering
from ciflow.adapters.pandapower.private.ppc import Matrices
from ciflow.adapters.pandapower.reading.assembly import Model
from ciflow.solving.attempt import StartAttempt


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


_LOOKUPS = _names("bus bus_dc ext_grid gen branch branch_dc aux aux_dc merged_bus")
_IN_SERVICE = _names(
    "load motor sgen asymmetric_load asymmetric_sgen gen ward xward shunt ext_grid storage svc ssc "
    "vsc load_dc source_dc bus_is_idx bus_dc_is_idx line_is_idx line_dc_is_idx"
)
_MATRICES = _names("bus branch gen svc tcsc ssc vsc bus_dc branch_dc source_dc")
_INTERNAL = _names(
    "bus branch gen svc tcsc ssc vsc branch_is gen_is svc_is tcsc_is ssc_is "
    "V Sbus ref pv pq ref_gens Ybus Yf Yt J Vm_it Va_it Ybus_svc Ybus_tcsc Ybus_ssc Ybus_vsc "
    "Ybus_hvdc tcsc_fb tcsc_tb ac_slack_buses Bbus Bf Pbusinj Pfinj Cft shift vsc vsc_is "
    "branch_dc_is source_dc_is DLF buses_ord_bfs_nets"
)


def publish(
    net: internals.Net, model: Model, attempt: StartAttempt, success: bool, seconds: float
) -> None:
    numbering, base = Numbering(model), net["sn_mva"]
    matrices = Matrices(numbering, attempt)
    internal = LazyDict(
        Internal(matrices), _INTERNAL, baseMVA=base, T=None, r_theta_kelvin_per_mw=None
    )
    outcome = {"success": success, "iterations": attempt.record.iterations, "et": seconds}
    in_service = LazyDict(InService(model), _IN_SERVICE)
    ppc = LazyDict(matrices, _MATRICES, baseMVA=base, version=2, internal=internal, **outcome)
    has_xward = "xward" in model.elements and model.elements["xward"].used(model.network).any()
    lookups = LazyDict(numbering, _LOOKUPS | {"xward"} if has_xward else _LOOKUPS)
    internals.set_solved(
        net, ppc, lookups, in_service, numbering.left_out, model.draft.nodes.coupling
    )
