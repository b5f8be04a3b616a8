"""Pictures of hosting capacities and nomograms."""

from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from ciflow.adapters.results.feeder_tables import route
from ciflow.adapters.results.nomogram import bindings
from ciflow.adapters.results.plots import BLUE, GREY, RED, figure
from ciflow.compiled.arrays import Floats, Ints
from ciflow.grid.network import Network
from ciflow.multiphase.model.feeder import Feeder

_COLOURS = {
    "overload": RED,
    "overvoltage": BLUE,
    "undervoltage": "#e09f1f",
    "voltage collapse": "#6b3fa0",
    "undecided": "#777777",
}
_MOST_NAMED_BARS, _MOST_NAMED_DOTS, _MOST_IN_LEGEND = 45, 25, 9


def plot_capacities(path: Path, title: str, grid: Network | Feeder, table: Any) -> None:
    """On a map if most buses of the table have coordinates, and else as sorted bars."""
    table, places = table[np.isfinite(table["mw"])], grid.origin.coordinates(grid)
    rows = np.array([grid.labels.bus.row(bus) for bus in table.index], np.int64)
    has_map = places is not None and np.isfinite(places[:, rows]).all(axis=0).sum() > len(rows) / 2
    with figure(path, (9, 7.5) if has_map else (9, 5)) as drawing:
        drawing.suptitle(title)
        if has_map and places is not None:
            _draw_map(drawing, places, _joined_buses(grid), rows, table["mw"])
        else:
            _draw_bars(drawing.subplots(), table.sort_values("mw"))


def _joined_buses(grid: Network | Feeder) -> Ints:
    """[end, branch], as rows of the source's buses."""
    if isinstance(grid, Network):
        ends = grid.terminals.branch[:, grid.live_branches]
        return ends[:, ((ends >= 0) & (ends < len(grid.labels.bus.position))).all(axis=0)]
    row = np.full(grid.size + 2, -1)
    row[grid.nodes.position] = grid.nodes.bus
    ends = np.unique(row[route(grid)[0]], axis=1)
    return ends[:, (ends >= 0).all(axis=0)]


def _draw_map(drawing: Any, places: Floats, joined: Ints, rows: Ints, by_bus: Any) -> None:
    from matplotlib.collections import LineCollection
    from matplotlib.colors import LogNorm, Normalize

    axes, mw = drawing.subplots(), by_bus.to_numpy()
    order = np.argsort(-mw)
    axes.add_collection(LineCollection(list(places.T[joined.T]), colors="#b8b8b8", linewidths=0.8))
    top = np.quantile(mw, 0.95)  # A few buses at the source would take up the whole scale.
    is_wide = mw.min() > 0 and top > 30 * mw.min()
    x, y = places[:, rows[order]]
    dots = axes.scatter(
        x,
        y,
        np.clip(8000 / len(mw), 6, 70),
        mw[order],
        norm=(LogNorm if is_wide else Normalize)(vmax=top),
        zorder=2,
    )
    drawing.colorbar(
        dots, label="hosting capacity (MW)", shrink=0.7, format="%g", extend="max"
    ).minorticks_off()
    for k, bus in enumerate(by_bus.index if len(mw) <= _MOST_NAMED_DOTS else ()):
        label = f"{bus}\n{mw[k]:.3g} MW"
        axes.annotate(label, places[:, rows[k]], (0, 8), textcoords="offset points", ha="center")
    axes.margins(0.08)
    axes.set_aspect("equal", "datalim")
    axes.set_axis_off()


def _draw_bars(axes: Any, table: Any) -> None:
    mw, is_named = table["mw"].to_numpy(), len(table) <= _MOST_NAMED_BARS
    for violation, colour in _COLOURS.items():
        if len(own := np.flatnonzero(table["violation"] == violation)):
            axes.bar(own + 1, mw[own], 0.8 if is_named else 1.0, color=colour, label=violation)
    if is_named:
        axes.set_xticks(np.arange(len(mw)) + 1, map(str, table.index), rotation=90)
    if len(mw):
        axes.set_yscale("log" if mw.min() > 0 and mw.max() > 30 * np.median(mw) else "linear")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.yaxis.set_minor_formatter("")
        axes.legend(title="limited by", loc="upper left", frameon=False)
    axes.set(xlabel="buses, the weakest first", ylabel="hosting capacity (MW)")


def plot_nomogram(path: Path, title: str, points: Any, labels: tuple[str, str]) -> None:
    """Each part of the boundary has the colour of what binds it; the longest are named."""
    xy = points[["x", "y"]].to_numpy()
    xy, names = np.where(np.isfinite(xy), xy, np.nan), bindings(points)
    closed, is_finite = np.vstack((xy, xy[:1])), ~np.isnan(xy).any(axis=1)
    extent = np.ptp(xy[is_finite], axis=0) + 1e-300 if is_finite.any() else 1.0
    lengths = dict.fromkeys(names, 0.0)
    for name, edge in zip(names, np.hypot(*(np.diff(closed, axis=0) / extent).T), strict=True):
        lengths[name] += np.nan_to_num(edge)
    longest = sorted(lengths, key=lambda name: -lengths[name])[:_MOST_IN_LEGEND]
    named = [name for name in longest if lengths[name]]
    with figure(path, (9, 7.5)) as drawing:
        axes, drawn = drawing.subplots(), set()
        axes.fill(*np.nan_to_num(xy).T, color=BLUE, alpha=0.08, linewidth=0)
        for name, run in groupby(range(len(names)), names.__getitem__):
            own, label = list(run), name if name in named else "other limits"
            colour = f"C{(0, 1, 2, 3, 4, 5, 6, 8, 9)[named.index(name)]}" if name in named else GREY
            axes.plot(
                *closed[own[0] : own[-1] + 2].T,
                color=colour,
                linewidth=2.5,
                label=None if label in drawn or not lengths[name] else label,
            )
            drawn.add(label)
        axes.plot(0, 0, "k+", markersize=12, label="the grid as it is")
        axes.set(title=title, xlabel=labels[0], ylabel=labels[1])
        axes.grid(alpha=0.25)
        drawing.legend(loc="outside lower center", ncols=2, frameon=False)
