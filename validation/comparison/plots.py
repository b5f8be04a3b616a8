"""Pictures of a comparison. Its table is indexed by algorithm and start."""

from pathlib import Path
from typing import Any

import numpy as np

from ciflow.adapters.results.plots import figure
from ciflow.formulations.current_injection import CALCULATED
from ciflow.formulations.state import Point
from ciflow.grid.network import Network
from ciflow.methods.table import ALGORITHMS
from ciflow.solving.search import StartSearch
from ciflow.studies.matrices import jacobian_matrix
from ciflow.validation.comparison.trials import PHASES

_PHASE_COLOURS = "#5b5b5b", "#e0a030", "#1f5fa8", "#c9c9c9"
_MARKERS = "os^xDv+*"
# Longer curves are cut, or they would squeeze Newton's into the axis.
_SHOWN_ITERATIONS = 30


def plot_comparison(path: Path, title: str, table: Any) -> None:
    """For each start, the convergence curves beside the timing bars."""
    starts = table.index.unique("start")
    with figure(path, (9, 0.3 + 3.4 * len(starts))) as drawing:
        drawing.suptitle(title)
        panels = drawing.subplots(len(starts), 2, squeeze=False)
        for start, (left, right) in zip(starts, panels, strict=True):
            rows = table.xs(start, level="start")
            _draw_curves(left, rows, start)
            _draw_times(right, rows)


def _draw_curves(axes: Any, rows: Any, start: str) -> None:
    for name, history in rows["mismatch_history"].items():
        number, shown = list(ALGORITHMS).index(name), history[: _SHOWN_ITERATIONS + 1]
        style = {"color": f"C{number}", "marker": _MARKERS[number], "fillstyle": "none"}
        # polar_nr retraces ci_nr, which shows through its dashes.
        dashes = "--" if name == "polar_nr" else "-"
        axes.plot(np.clip(shown, 1e-16, 1e16), dashes, linewidth=1.1, label=name, **style)
    axes.set(yscale="log", xlabel=f"iteration from the {start} start")
    axes.set(ylabel="largest mismatch (pu)")
    # The default labels are formulas, which `figure` switches off.
    axes.yaxis.set_major_formatter("{x:.0e}")
    axes.minorticks_off()
    axes.xaxis.get_major_locator().set_params(integer=True)
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, frameon=False, fontsize="small")


def _draw_times(axes: Any, rows: Any) -> None:
    edge = np.zeros(len(rows))
    for phase, colour in zip(PHASES, _PHASE_COLOURS, strict=True):
        width = rows[phase].fillna(0.0).to_numpy()
        bars = axes.barh(rows.index, width, left=edge, color=colour, label=phase[:-3])
        edge = edge + width
    remarks = {"operating": "", "linear": "", "none": ", failed"}
    labels = [
        "refused" if row.note else f"{row.iterations} it." + remarks.get(row.solution, ", wrong")
        for row in rows.itertuples()
    ]
    axes.bar_label(bars, labels, padding=3, fontsize="small")
    axes.set(xlabel="time of a first solve (ms)", xlim=(0, 1.3 * edge.max() or 1))
    axes.invert_yaxis()
    axes.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=4,
        frameon=False,
        fontsize="small",
        handlelength=1,
        columnspacing=1,
    )


def plot_pattern(path: Path, network: Network) -> None:
    """ci_nr's Jacobian, and the blocks of the factors that all the Newton methods share."""
    search = StartSearch(network, "ci_nr")
    point = Point(network.equations, search.start("estimate")[1])
    rows, columns = jacobian_matrix(point, CALCULATED).nonzero()
    structure, size = search.workspace.lu.structure, len(point.voltage)
    own, lower = (
        np.array((np.repeat(np.arange(size), np.diff(pointers)), indices))
        for pointers, indices in (
            (structure.a_ptr, structure.a_column),
            (structure.l_ptr, structure.l_column),
        )
    )
    fill = size + 2 * lower.shape[1] - own.shape[1]
    with figure(path, (9, 4.8)) as drawing:
        left, right = drawing.subplots(1, 2)
        _draw_entries(left, 2 * size, np.array((rows, columns)), "#1f5fa8")
        left.set_title(f"Jacobian of ci_nr\n{len(rows):,} entries")
        _draw_entries(right, size, np.hstack((lower, lower[::-1])), "#e0a030")
        _draw_entries(right, size, own, "#1f5fa8")
        right.set_title(f"After ordering\n{own.shape[1]:,} blocks, and {fill:,} of fill (orange)")


def _draw_entries(axes: Any, size: int, entries: Any, colour: str) -> None:
    side = max(240 / size, 0.6)
    axes.plot(entries[1], entries[0], "s", color=colour, markersize=side, markeredgewidth=0)
    axes.set(xlim=(-0.5, size - 0.5), ylim=(size - 0.5, -0.5), aspect="equal")
    axes.spines[:].set_visible(True)
    axes.locator_params(integer=True)
