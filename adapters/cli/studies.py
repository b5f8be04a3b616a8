"""ciflow series, contingencies and pv-curve"""

from collections.abc import Iterable
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from ciflow.adapters.api.analysis import trace_pv_curve
from ciflow.adapters.api.batches import outage_study, series_study, stream_outages
from ciflow.adapters.api.keywords import Arguments
from ciflow.adapters.api.monitoring import monitoring_of
from ciflow.adapters.api.sources import is_net, load, load_balanced, load_for, open_source
from ciflow.adapters.cli import common, options
from ciflow.adapters.cli.common import reporting, say
from ciflow.adapters.cli.study_report import report
from ciflow.adapters.cli.verdict import SecurityOutput
from ciflow.adapters.lists.entries import find_outages
from ciflow.adapters.profiles.csv_file import read_profiles
from ciflow.adapters.profiles.given import gather
from ciflow.adapters.results import export, plots
from ciflow.errors import CaseError
from ciflow.grid.labels import listing
from ciflow.grid.network import Network
from ciflow.multiphase.model.feeder import Feeder
from ciflow.studies.security.check import SecurityCheck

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
    *,
    profiles: Annotated[
        Path | None, typer.Argument(help=_PROFILES_HELP, show_default=False)
    ] = None,
    decimal: common.Decimal = None,
    ratings: options.Ratings = None,
    flow: options.Flow,
    reading: options.ReadingPhases,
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
        grid, blocks = _grid_and_blocks(case, profiles, decimal, vars(reading))
        study = series_study(
            grid, Arguments.of({"ratings": ratings, "workers": workers} | vars(flow))
        )
        chunks = (chunk for block in blocks for chunk in study.series(gather(block)).stream())
        draw = partial(plots.plot_series, plot, Path(case).name, grid) if plot else None
        report("step", chunks, output, violations, as_json, draw)


def _grid_and_blocks(
    case: str, profiles: Path | None, decimal: str | None, reading: dict[str, Any]
) -> tuple[Network | Feeder, Iterable[dict[str, Any]]]:
    source = open_source(case)
    if is_net(source) and not profiles:
        from ciflow.adapters.loops.own_profiles import own_profiles

        blocks = ({"profiles": block} for block in own_profiles(source))
        first = next(blocks, {})
        return load_for(source, gather(first), reading), chain([first], blocks)
    grid = load(source, **reading)
    if profiles:
        return grid, read_profiles(profiles, decimal, grid)
    if not isinstance(grid, Feeder):
        raise CaseError("name a CSV file of profiles after the case")
    return grid, [{}]


def contingencies(
    case: common.BalancedCase,
    *,
    listed: options.OutageList,
    judging: options.Judging,
    criteria: options.Criteria,
    flow: options.Flow,
    no_new_slack: Annotated[
        bool, typer.Option("--no-new-slack", help="Give not even the grid's main part a new slack.")
    ] = False,
    reading: options.Reading,
    workers: common.Workers = 1,
    output: Output = None,
    violations: Violations = None,
    page: Annotated[Path | None, typer.Option("--report", help="Write an .html page.")] = None,
    as_json: common.Json = False,
) -> None:
    """Take out each branch in turn (N-1), and say what that causes or worsens."""
    with reporting(as_json) as warnings:
        inputs = listed.outages, listed.subsystems, criteria.monitored
        common.refuse_overwriting([case, *filter(None, inputs)], [output, violations, page])
        if page and page.suffix.lower() not in (".html", ".htm"):
            raise CaseError(f"{page}: the report is written as .html")
        network = load_balanced(case, **vars(reading))
        monitoring = monitoring_of(network, subsystems=listed.subsystems, **vars(criteria))
        new_slack = flow.new_slack or (not no_new_slack and "auto")
        asked = {"workers": workers, "monitoring": monitoring, "new_slack": new_slack}
        study = outage_study(network, Arguments.of(vars(flow) | vars(judging) | asked))
        check = SecurityCheck(study.study, study.steps([], 1), judging.ratings or "auto")
        entries, skipped = listed.read(network)
        if skipped and not entries:
            raise CaseError(f"no outage can be followed: {listing(skipped, len(skipped))}")
        verdict = SecurityOutput(
            check=check, title=Path(case).name, page=page, skipped=skipped, warnings=warnings
        )
        chunks = stream_outages(study, find_outages(network, entries or None))
        report("outage", chunks, output, violations, as_json, verdict=verdict)


def pv_curve(
    case: common.BalancedCase,
    *,
    past_nose: Annotated[
        bool, typer.Option("--past-nose", help="Follow the lower branch too.")
    ] = False,
    outage: options.OneOutage = None,
    flow: options.Flow,
    reading: options.Reading,
    plot: Annotated[Path | None, typer.Option(help="Draw the curve: .png, .svg or .pdf.")] = None,
    as_json: common.Json = False,
) -> None:
    """Scale all load and generation up until the voltages collapse."""
    with reporting(as_json):
        if plot:
            plots.check_can_draw(plot)
        network = load_balanced(case, **vars(reading))
        curve = trace_pv_curve(
            network,
            past_nose=past_nose,
            outage=options.elements(outage, network.origin),
            **vars(flow),
        )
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
