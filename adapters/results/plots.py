"""Pictures of results. matplotlib is imported only when one is drawn."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ciflow.adapters.files import atomic_path
from ciflow.adapters.results.feeder_result import FeederResult
from ciflow.adapters.results.feeder_tables import distances, route
from ciflow.adapters.results.pv_curve import PVCurve
from ciflow.adapters.results.result import Result
from ciflow.errors import CaseError
from ciflow.grid.network import Network
from ciflow.multiphase.flows import monitored_magnitudes

_FORMATS = ".png", ".svg", ".pdf"
BLUE, RED, GREY = "#1f5fa8", "#c8342b", "#8a8a8a"
_SERVICE_KV = 0.15
_PHASE_COLOURS = BLUE, RED, "#e09f1f"


def check_can_draw(path: Path) -> None:
    """Refuse before the work is done, not after."""
    if path.suffix.lower() not in _FORMATS:
        raise CaseError(f"{path}: a plot is written as {', '.join(_FORMATS)}")
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise CaseError("plots need matplotlib: pip install matplotlib") from None


@contextmanager
def figure(path: Path, size: tuple[float, float]) -> Iterator[Any]:
    """A figure that is saved, whole or not at all, when the block ends."""
    check_can_draw(path)
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    # A name with dollar signs is text, not a formula.
    style: Any = {"text.parse_math": False, "axes.spines.top": False, "axes.spines.right": False}
    with rc_context(style):
        drawing = Figure(size, dpi=120, layout="constrained")
        yield drawing
        with atomic_path(path) as temporary:
            drawing.savefig(temporary, format=path.suffix[1:].lower())


def plot_solution(path: Path, title: str, network: Network, result: Result) -> None:
    """The voltage of every bus against its limits, and the branches by loading."""
    with figure(path, (9, 7)) as drawing:
        drawing.suptitle(title)
        top, bottom = drawing.subplots(2)
        _draw_voltages(top, network, result)
        _draw_loadings(bottom, result)


def _draw_voltages(axes: Any, network: Network, result: Result) -> None:
    vm, rows = np.abs(result.voltage), np.arange(len(result.voltage))
    low, high = network.voltage_limits
    outside, size = (vm < low - 1e-9) | (vm > high + 1e-9), np.clip(3000 / len(vm), 2, 25)
    axes.scatter(rows[~outside], vm[~outside], size, BLUE, linewidths=0, label="within limits")
    if outside.any():
        axes.scatter(rows[outside], vm[outside], size, RED, linewidths=0, label="outside limits")
    for limit, label in ((low, "limits"), (high, None)):
        usual = np.unique(limit[(limit > 0.5) & (limit < 1.5)], return_counts=True)
        if len(usual[0]):
            axes.axhline(
                usual[0][usual[1].argmax()],
                color=GREY,
                linestyle="--",
                label=label and "usual limits",
            )
    ids = result.bus.index
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.xaxis.set_major_formatter(lambda x, _: str(ids[int(x)]) if 0 <= x < len(ids) else "")
    axes.set(xlabel="bus, in the source's order", ylabel="voltage (pu)")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)


def _draw_loadings(axes: Any, result: Result) -> None:
    values, label = result.branch["loading_percent"].dropna().to_numpy(), "loading (%)"
    is_rated = len(values) > 0
    if not is_rated:
        values = np.hypot(result.branch["p_from_mw"], result.branch["q_from_mvar"]).to_numpy()
        label = "flow (MVA); no branch has a rating"
    values, edges = np.sort(values)[::-1], np.arange(len(values) + 1) + 0.5
    if len(values):
        axes.stairs(values, edges, fill=True, color=BLUE)
    if is_rated:
        axes.stairs(np.where(values > 100, values, 0), edges, fill=True, color=RED)
        axes.axhline(100, color=GREY, linestyle="--")
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.set(xlabel="branches, the most loaded first", ylabel=label)


def plot_feeder(path: Path, title: str, result: FeederResult) -> None:
    """The voltage of each phase against the distance from the source, along the lines."""
    from matplotlib.collections import LineCollection

    feeder, nodes = result._feeder, result._feeder.nodes
    points, number = np.full((feeder.size + 1, 2), np.nan), np.zeros(feeder.size + 1, int)
    vm_pu = monitored_magnitudes(feeder, result._outcome.voltage)
    points[nodes.position] = np.column_stack((distances(feeder)[nodes.position], vm_pu))
    number[nodes.position], (near, far) = nodes.number, route(feeder)[0]
    # Behind a single-phase transformer, a node's number is that of a leg, and no phase.
    is_service = np.zeros(feeder.size + 1, bool)
    is_service[nodes.position] = np.bincount(nodes.bus)[nodes.bus] < 3
    is_service &= np.append(feeder.base_kv < _SERVICE_KV, False)
    with figure(path, (9, 5.5)) as drawing:
        axes = drawing.subplots()
        kinds = [(is_service, "services", "#c4c4c4", 0.6)] + [
            (~is_service & (number == k + 1), f"phase {'abc'[k]}", colour, 1.3)
            for k, colour in enumerate(_PHASE_COLOURS)
        ]
        for chosen, label, colour, width in kinds:
            if chosen[nodes.position].any():
                segments = np.stack((points[near], points[far]), axis=1)[chosen[far]]
                lines = LineCollection(list(segments), colors=colour, linewidths=width, label=label)
                axes.add_collection(lines)
        for limits, name in zip(feeder.voltage_limits, ("limits", None), strict=True):
            axes.axhline(np.median(limits), color=GREY, linestyle="--", linewidth=1, label=name)
        axes.autoscale()
        axes.set(xlabel="distance from the source (km)", ylabel="voltage (pu)")
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False)
        drawing.suptitle(title)


def plot_pv_curve(path: Path, title: str, network: Network, curve: PVCurve) -> None:
    """The voltages of the weakest buses against the loading."""
    with figure(path, (8, 5)) as drawing:
        axes, rows = drawing.subplots(), network.labels.bus
        for bus in curve.weakest_buses[:5].tolist():
            vm = np.abs(curve.voltage[:, rows.row(bus)])
            axes.plot(curve.scale, vm, marker=".", label=network.describe_bus(rows.find(bus)))
        axes.axvline(
            curve.max_scale, color=GREY, linestyle="--", label=f"nose at {curve.max_scale:.4f}"
        )
        axes.set(title=title, xlabel="loading (1 is the case as given)", ylabel="voltage (pu)")
        axes.legend(frameon=False)


def plot_series(path: Path, title: str, grid: Any, overviews: list[Any]) -> None:
    """From the lowest voltage to the highest, and the highest loading, step by step."""
    import pandas as pd

    table = pd.concat(overviews, ignore_index=True)
    steps, labels = table.index.to_numpy(), table["step"]
    low, high, loading = table["min_vm_pu"], table["max_vm_pu"], table["max_loading_percent"]
    is_rated, failed = loading.notna().any(), steps[low.isna()]
    style = {"linewidth": 1.2 if len(steps) < 2000 else 0.4, "marker": "." * (len(steps) < 60)}
    with figure(path, (10, 6.5)) as drawing:
        drawing.suptitle(title)
        top, bottom = drawing.subplots(2, sharex=True)
        band = "lowest to highest voltage"
        top.fill_between(steps, low, high, color=BLUE, alpha=0.25, linewidth=0, label=band)
        top.plot(steps, low, steps, high, color=BLUE, **style)
        for limits, name in zip(grid.voltage_limits, ("usual limits", None), strict=True):
            if 0.5 < (usual := np.median(limits)) < 1.5:
                top.axhline(usual, color=GREY, linestyle="--", linewidth=1, label=name)
        if len(failed):
            at_foot = {"transform": top.get_xaxis_transform(), "color": RED}
            top.plot(failed, 0.02 + 0.0 * failed, "x", label="not solved", **at_foot)
        top.set(ylabel="voltage (pu)")
        top.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False)
        bottom.plot(steps, loading if is_rated else table["losses_mw"], color=BLUE, **style)
        if is_rated:
            bottom.fill_between(steps, 100, loading.clip(lower=100), color=RED, linewidth=0)
            bottom.axhline(100, color=GREY, linestyle="--", linewidth=1)
        name = "highest loading (%)" if is_rated else "losses (MW); no branch has a rating"
        bottom.set(xlabel="step", ylabel=name, ylim=(0, None))
        bottom.xaxis.get_major_locator().set_params(integer=True, nbins=6)
        bottom.xaxis.set_major_formatter(lambda x, _: str(labels.get(int(x), "")))
