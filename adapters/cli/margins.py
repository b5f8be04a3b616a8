"""ciflow hosting-capacity and nomogram"""

from collections import Counter
from itertools import groupby
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from ciflow.adapters.api.margins.hosting import hosting_capacity as capacities
from ciflow.adapters.api.margins.nomogram import trace_nomogram
from ciflow.adapters.api.outage_files import warn_of_skipped
from ciflow.adapters.api.sources import load, load_balanced
from ciflow.adapters.cli import common, options
from ciflow.adapters.cli.common import print_table, reporting, say
from ciflow.adapters.lists.entries import all_branches
from ciflow.adapters.profiles.csv_file import read_profiles
from ciflow.adapters.profiles.given import gather
from ciflow.adapters.results import export, margin_plots, plots
from ciflow.adapters.results.nomogram import bindings
from ciflow.controls.inverter_curves import VoltVar, VoltWatt
from ciflow.errors import CaseError
from ciflow.grid.network import Network
from ciflow.multiphase.model.feeder import Feeder

_SHOWN = 10
_PROFILES_HELP = "A CSV file of profiles, as for `ciflow series`. The worst step counts."
_FACTOR_HELP = "If positive, Q has the sign of P. A generator of -0.95 absorbs Q."
_VAR_HELP = "The unit's curve, as pu:share of its rating, such as 0.98:0,1.02:0,1.08:-0.44."
_AXIS_HELP = (
    "What a unit along this axis adds: load_p:14 is 1 MW at load 14, and gen_p:2=-0.5 half a MW "
    "less of gen 2. Repeatable."
)
_PLOT_HELP = "Draw them on the buses' coordinates, or else as bars: .png, .svg or .pdf."
Axis = Annotated[list[str], typer.Option(help=_AXIS_HELP, show_default=False)]
Output = Annotated[Path | None, typer.Option("--output", "-o", help="Write the table as .csv.")]


def hosting_capacity(
    case: common.Case,
    *,
    profiles: Annotated[
        Path | None, typer.Argument(help=_PROFILES_HELP, show_default=False)
    ] = None,
    bus: Annotated[list[str] | None, typer.Option(help="Only this bus. Repeatable.")] = None,
    kind: Annotated[str, typer.Option(help="What is added: generation or load.")] = "generation",
    power_factor: Annotated[float, typer.Option(help=_FACTOR_HELP)] = 1.0,
    volt_var: Annotated[str | None, typer.Option(help=_VAR_HELP)] = None,
    volt_watt: Annotated[str | None, typer.Option(help="The same for P: 1.06:1,1.1:0.2.")] = None,
    every_branch: options.EveryBranch = False,
    listed: options.OutageList,
    judging: options.Judging,
    decimal: common.Decimal = None,
    flow: options.Flow,
    reading: options.ReadingPhases,
    workers: common.Workers = 1,
    output: Output = None,
    plot: Annotated[Path | None, typer.Option(help=_PLOT_HELP)] = None,
    as_json: common.Json = False,
) -> None:
    """Find how many MW of generation or load each bus can take.

    Each bus is tried alone, up to the first overload, voltage violation or collapse.
    """
    with reporting(as_json):
        if bus and profiles and not profiles.exists():
            raise CaseError(f"there is no file of profiles {profiles}; give each bus its own --bus")
        _check_outputs([case, profiles or case, listed.outages or case], output, plot)
        grid = load(case, **vars(reading))
        table = capacities(
            grid,
            buses=[_id(text, grid) for text in bus] if bus else None,
            kind=kind,
            power_factor=power_factor,
            outages=_outages(grid, every_branch, listed),
            curve=_curves(volt_var, volt_watt),
            **vars(judging) | {"ratings": judging.ratings or "auto"},
            **vars(flow),
            workers=workers,
            profiles=_whole_profiles(profiles, decimal, grid) if profiles else None,
        )
        if plot:
            margin_plots.plot_capacities(plot, f"{Path(case).name}: {kind}", grid, table)
        export.write_csvs([(output, table)] if output else [])
        if as_json:
            print(export.dumps({"buses": export.records(table)}))
        else:
            _say_capacities(table, kind, has_steps=profiles is not None)


def nomogram(
    case: common.Case,
    *,
    x: Axis,
    y: Axis,
    every_branch: options.EveryBranch = False,
    listed: options.OutageList,
    judging: options.Judging,
    flow: options.Flow,
    reading: options.ReadingPhases,
    workers: common.Workers = 1,
    output: Output = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the region: .png, .svg or .pdf.")] = None,
    as_json: common.Json = False,
) -> None:
    """Trace the secure region in the plane of two changes of power."""
    with reporting(as_json):
        _check_outputs([case, listed.outages or case], output, plot)
        grid = load(case, **vars(reading))
        points = trace_nomogram(
            grid,
            x=_direction(x, grid),
            y=_direction(y, grid),
            outages=_outages(grid, every_branch, listed),
            **vars(judging) | {"ratings": judging.ratings or "auto"},
            **vars(flow),
            workers=workers,
        ).points
        if plot:
            margin_plots.plot_nomogram(plot, Path(case).name, points, (_label(x), _label(y)))
        export.write_csvs([(output, points)] if output else [])
        if as_json:
            print(export.dumps({"points": export.records(points)}))
        else:
            _say_boundary(points)


def _check_outputs(inputs: list[str | Path], output: Path | None, plot: Path | None) -> None:
    common.refuse_overwriting(inputs, [output and common.require_csv(output), plot])
    if plot:
        plots.check_can_draw(plot)


def _id(text: str, grid: Network | Feeder) -> Any:
    """OpenDSS's names may be numbers, and are in any case."""
    if isinstance(grid, Feeder) and not grid.nodes.lettered:
        return text.strip().lower()
    return int(text) if text.strip().isdecimal() and not grid.origin.has_text_ids else text


def _outages(grid: Network | Feeder, every_branch: bool, listed: options.OutageList) -> list[Any]:
    if not (every_branch or any(vars(listed).values())):
        return []
    network = load_balanced(grid)
    entries, skipped = listed.read(network)
    warn_of_skipped(skipped)
    return [*(all_branches(network) if every_branch else ()), *entries]


def _curves(volt_var: str | None, volt_watt: str | None) -> list[VoltVar | VoltWatt]:
    def points(text: str) -> tuple[list[float], list[float]]:
        try:
            pairs = [[float(number) for number in point.split(":")] for point in text.split(",")]
            return [vm_pu for vm_pu, _ in pairs], [share for _, share in pairs]
        except ValueError:
            raise CaseError(
                f"{text!r} is no curve: give points such as 1.02:0,1.08:-0.44"
            ) from None

    curves: list[VoltVar | VoltWatt] = []
    if volt_var:
        vm_pu, shares = points(volt_var)
        curves.append(VoltVar(vm_pu=vm_pu, q_pu=shares))
    if volt_watt:
        vm_pu, shares = points(volt_watt)
        curves.append(VoltWatt(vm_pu=vm_pu, p_pu=shares))
    return curves


def _whole_profiles(path: Path, decimal: str | None, grid: Network | Feeder) -> dict[Any, Any]:
    import pandas as pd

    blocks = [gather(block) for block in read_profiles(path, decimal, grid)]
    return {
        (parts[0].table, parts[0].column): pd.concat([part.values for part in parts])
        for parts in zip(*blocks, strict=True)
    }


def _direction(terms: list[str], grid: Network | Feeder) -> dict[str, dict[Any, float]]:
    direction: dict[str, dict[Any, float]] = {}
    for term in terms:
        head, has_weight, weight = term.partition("=")
        try:
            keyword, id_ = head.split(":", 1)
            direction.setdefault(keyword, {})[_id(id_, grid)] = float(weight) if has_weight else 1.0
        except ValueError:
            raise CaseError(f"{term!r} is no direction, as load_p:14 or gen_p:2=-0.5 are") from None
    return direction


def _label(terms: list[str]) -> str:
    units = {{"p": "MW", "q": "Mvar"}.get(term.partition(":")[0][-1], "pu") for term in terms}
    return f"change of {', '.join(terms)}" + f" ({min(units)})" * (len(units) == 1)


def _say_capacities(table: Any, kind: str, has_steps: bool) -> None:
    mw = table["mw"][np.isfinite(table["mw"])]
    if len(mw):
        extremes = f"{mw.min():.5g} to {mw.max():.5g} MW of {kind}, in the median {mw.median():.5g}"
        say(f"{len(mw)} of {len(table)} buses have a limit: {extremes}.")
    counts = Counter(table["violation"]).most_common()
    say("Limited by: " + ", ".join(f"{violation} at {count}" for violation, count in counts))
    weakest = table.sort_values("mw", kind="stable").head(_SHOWN)
    steps = [f", at step {step}" * has_steps for step in weakest["step"]]
    rows = zip(weakest.index, weakest["mw"], bindings(weakest), steps, strict=True)
    cells = ((str(bus), what + step, f"{mw:.5g}") for bus, mw, what, step in rows)
    print_table(("bus", "limit", "MW"), cells, "The weakest buses", left=2)


def _say_boundary(points: Any) -> None:
    corners, rows = [f"{x:.5g}, {y:.5g}" for x, y in points[["x", "y"]].to_numpy()], []
    for what, run in groupby(enumerate(bindings(points)), lambda pair: pair[1]):
        own = [k for k, _ in run]
        rows.append((what, corners[own[0]], corners[own[-1]]))
    print_table(("limit", "from x, y", "to x, y"), rows, "The boundary, anticlockwise")
