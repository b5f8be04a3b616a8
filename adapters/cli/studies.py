"""ciflow series, contingencies and pv-curve"""

from collections.abc import Iterable
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from ciflow.adapters.api.analysis import trace_pv_curve
from ciflow.adapters.api.batches import load_for, outage_studies, stream_blocks, stream_outages
from ciflow.adapters.api.outages import outage_entries
from ciflow.adapters.api.security import SecurityCheck
from ciflow.adapters.api.sources import is_net, load, load_balanced, open_source
from ciflow.adapters.cli import common
from ciflow.adapters.cli import outage_choice as choice
from ciflow.adapters.cli.common import reporting, say
from ciflow.adapters.cli.study_report import report
from ciflow.adapters.cli.verdict import Verdict
from ciflow.adapters.profiles.csv_file import read_profiles
from ciflow.adapters.profiles.given import gather
from ciflow.adapters.results import export, plots
from ciflow.adapters.results.security.findings import Margins
from ciflow.errors import CaseError
from ciflow.grid.labels import listing
from ciflow.grid.network import Network
from ciflow.multiphase.model.feeder import Feeder

Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", help="Write a .csv file with each row's status and extremes."),
]
Violations = Annotated[
    Path | None, typer.Option(help="Write a .csv file with all violations, row by row.")
]
_PROFILES_HELP = (
    "A CSV file: a row a step, and columns such as load_p:5, gen_vm:0 or trafo.tap_pos:3. In "
    "three phases also load_p:5.a. Without it, a net follows its ConstControls or SimBench "
    "profiles, and a .dss file its load shapes."
)


def series(
    case: common.Case,
    profiles: Annotated[
        Path | None, typer.Argument(help=_PROFILES_HELP, show_default=False)
    ] = None,
    decimal: common.Decimal = None,
    tolerance: common.Tolerance = 1e-8,
    q_limits: common.QLimits = False,
    release_q_limits: common.ReleaseQLimits = False,
    distributed_slack: common.DistributedSlack = False,
    dclines: common.Dclines = False,
    file_controls: common.FileControls = False,
    three_phase: common.ThreePhase = False,
    workers: common.Workers = 1,
    output: Output = None,
    violations: Violations = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw voltages and loading over time: .png, .svg or .pdf.")
    ] = None,
    as_json: common.Json = False,
) -> None:
    """Solve a power flow for each time step of a profile."""
    with reporting(as_json):
        common.refuse_overwriting([case, profiles or case], [output, violations, plot])
        if plot:
            plots.check_can_draw(plot)
        options = {"dclines": dclines, "file_controls": file_controls, "three_phase": three_phase}
        grid, blocks = _grid_and_blocks(case, profiles, decimal, options)
        chunks = stream_blocks(
            grid,
            blocks,
            tolerance=tolerance,
            q_limits=q_limits,
            release_q_limits=release_q_limits,
            distributed_slack=distributed_slack,
            workers=workers,
        )
        draw = partial(plots.plot_series, plot, Path(case).name, grid) if plot else None
        report("step", chunks, output, violations, as_json, draw)


def _grid_and_blocks(
    case: str, profiles: Path | None, decimal: str | None, options: dict[str, Any]
) -> tuple[Network | Feeder, Iterable[dict[str, Any]]]:
    source = open_source(case)
    if is_net(source) and not profiles:
        from ciflow.adapters.loops.own_profiles import own_profiles

        blocks = ({"profiles": block} for block in own_profiles(source))
        first = next(blocks, {})
        return load_for(source, gather(first), options), chain([first], blocks)
    grid = load(source, **options)
    if profiles:
        return grid, read_profiles(profiles, decimal, named=isinstance(grid, Feeder))
    if not isinstance(grid, Feeder):
        raise CaseError("name a CSV file of profiles after the case")
    return grid, [{}]


def contingencies(
    case: common.BalancedCase,
    branch: choice.Branch = None,
    gen: choice.Gen = None,
    outages: choice.Outages = None,
    ratings: choice.Ratings = None,
    new_slack: choice.NewSlack = False,
    margin_percent: choice.MarginPercent = 1.0,
    margin_pu: choice.MarginPu = 0.001,
    tolerance: common.Tolerance = 1e-8,
    q_limits: common.QLimits = False,
    release_q_limits: common.ReleaseQLimits = False,
    distributed_slack: common.DistributedSlack = False,
    dclines: common.Dclines = False,
    file_controls: common.FileControls = False,
    workers: common.Workers = 1,
    output: Output = None,
    violations: Violations = None,
    page: Annotated[Path | None, typer.Option("--report", help="Write an .html page.")] = None,
    as_json: common.Json = False,
) -> None:
    """Take out each branch in turn (N-1), and say what that causes or worsens."""
    with reporting(as_json):
        common.refuse_overwriting([case, outages or case], [output, violations, page])
        if page and page.suffix.lower() not in (".html", ".htm"):
            raise CaseError(f"{page}: the report is written as .html")
        network = load_balanced(case, dclines=dclines, file_controls=file_controls)
        options = {
            "tolerance": tolerance,
            "q_limits": q_limits,
            "release_q_limits": release_q_limits,
            "distributed_slack": distributed_slack,
            "new_slack": new_slack,
            "workers": workers,
        }
        entries = outage_entries(
            network, choice.listed_entries(network, branch, gen, outages) or None, None
        )
        studies, of_rows = outage_studies(network, ratings, options)
        check = SecurityCheck(studies, [], ratings or "auto", Margins(margin_percent, margin_pu))
        verdict = Verdict(check=check, network=network, title=Path(case).name, page=page)
        chunks = stream_outages(studies, entries, of_rows)
        report("outage", chunks, output, violations, as_json, verdict=verdict)


def pv_curve(
    case: common.BalancedCase,
    q_limits: common.QLimits = False,
    past_nose: Annotated[
        bool, typer.Option("--past-nose", help="Follow the lower branch too.")
    ] = False,
    dclines: common.Dclines = False,
    file_controls: common.FileControls = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the curve: .png, .svg or .pdf.")] = None,
    as_json: common.Json = False,
) -> None:
    """Scale all load and generation up until the voltages collapse."""
    with reporting(as_json):
        if plot:
            plots.check_can_draw(plot)
        network = load_balanced(case, dclines=dclines, file_controls=file_controls)
        curve = trace_pv_curve(network, q_limits=q_limits, past_nose=past_nose)
        if plot:
            plots.plot_pv_curve(plot, Path(case).name, network, curve)
        weakest, lowest = curve.weakest_buses.tolist(), np.nanmin(np.abs(curve.voltage), axis=1)
        if as_json:
            points = {"scale": curve.scale.tolist(), "min_vm_pu": lowest.tolist()}
            print(export.dumps({"max_scale": curve.max_scale, "weakest_buses": weakest, **points}))
            return
        names = (network.describe_bus(network.labels.bus.find(bus)) for bus in weakest)
        say(f"{case} solves up to {curve.max_scale:.6g} times its loading.")
        say(f"The lowest voltage there is {lowest[curve.scale.argmax()]:.3f} pu.")
        say(f"Weakest: {listing(names, len(weakest))}")
