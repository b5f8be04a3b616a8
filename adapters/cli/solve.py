"""ciflow solve"""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from ciflow.adapters.api.solving import Solver
from ciflow.adapters.api.sources import is_net, load, open_source
from ciflow.adapters.cli import common, options
from ciflow.adapters.cli.common import print_table, reporting, say
from ciflow.adapters.cli.feeder_report import summarise_feeder
from ciflow.adapters.matpower.frozen_case import frozen_case
from ciflow.adapters.matpower.solved_case import solved_case
from ciflow.adapters.matpower.write import write_case
from ciflow.adapters.powsybl.tables import Snapshot
from ciflow.adapters.psse.records import GridFile
from ciflow.adapters.results import export, plots
from ciflow.adapters.results.feeder_result import FeederResult
from ciflow.adapters.results.result import Result
from ciflow.compiled.clock import clock
from ciflow.errors import CaseError
from ciflow.grid.network import Network
from ciflow.methods.table import ALGORITHMS
from ciflow.multiphase.model.feeder import Feeder

_OUTPUT_HELP = (
    "Write the solution: a solved case (.m, .mat), the result tables as .json, or for NAME.csv "
    "the tables NAME_bus.csv, NAME_gen.csv, NAME_branch.csv and so on."
)


def solve(
    case: common.Case,
    *,
    algorithm: Annotated[
        str, typer.Option("--algorithm", "-a", help=", ".join(ALGORITHMS) + ".")
    ] = "ci_nr",
    start: Annotated[str, typer.Option(help="auto, estimate, stored, flat or dc.")] = "auto",
    max_iterations: Annotated[
        int | None, typer.Option(help="By default the algorithm's own.")
    ] = None,
    acceleration: Annotated[float, typer.Option(help="The factor of gauss_seidel.")] = 1.0,
    outage: options.OneOutage = None,
    ratings: options.Ratings = None,
    flow: options.Flow,
    reading: options.ReadingPhases,
    output: Annotated[Path | None, typer.Option("--output", "-o", help=_OUTPUT_HELP)] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw voltages and loadings: .png, .svg or .pdf.")
    ] = None,
    as_json: common.Json = False,
) -> None:
    """Solve one power flow, and summarise it."""
    with reporting(as_json):
        common.refuse_overwriting([case], [output, plot])
        data = open_source(case)
        _check_output(output, data, has_outage=bool(outage), file_controls=reading.file_controls)
        if plot:
            plots.check_can_draw(plot)
        network = load(data, **vars(reading))
        started = clock()
        result = Solver(network, algorithm=algorithm).solve(
            start=start,
            outage=options.elements(outage, network.origin),
            ratings=ratings,
            max_iterations=max_iterations,
            acceleration=acceleration,
            **vars(flow),
        )
        seconds = clock() - started
        if output:
            _write(output, data, result)
        if plot and isinstance(result, FeederResult):
            plots.plot_feeder(plot, Path(case).name, result)
        elif plot:
            plots.plot_solution(plot, Path(case).name, result._network, result)
        if as_json:
            print(export.dumps(export.result_json(result) | {"seconds": seconds}))
        elif isinstance(result, FeederResult):
            summarise_feeder(case, result, seconds)
        else:
            _summarise(case, result._network, result, seconds)


def _check_output(path: Path | None, data: Any, has_outage: bool, file_controls: bool) -> None:
    suffix = ".json" if path is None else path.suffix.lower()
    if suffix not in (".m", ".mat", ".json", ".csv"):
        raise CaseError(f"{path}: the output is written as .m, .mat, .json or .csv")
    cannot_hold = {
        "an --outage": has_outage,
        "a net or a feeder": is_net(data) or isinstance(data, Feeder),
        "a PowSyBl network's --file-controls": file_controls and isinstance(data, Snapshot),
    }
    for what in (what for what, holds in cannot_hold.items() if holds and suffix in (".m", ".mat")):
        raise CaseError(
            f"{path}: a case file cannot hold {what}; write the result tables as .json or .csv"
        )


def _write(path: Path, data: Any, result: Result) -> None:
    if path.suffix.lower() == ".json":
        export.write_json(path, export.result_json(result))
    elif path.suffix.lower() == ".csv":
        tables = export.result_tables(result).items()
        export.write_csvs((path.with_stem(f"{path.stem}_{name}"), table) for name, table in tables)
    elif isinstance(data, GridFile | Snapshot):
        write_case(path, frozen_case(result._state))
    else:
        write_case(path, solved_case(data, result._state))


def _summarise(case: str, network: Network, result: Result, seconds: float) -> None:
    buses, branches, gens = (len(rows.position) for rows in network.labels)
    vm, position = np.abs(result.voltage), network.labels.bus.position
    low, high = (
        f"{vm[row]:.4f} pu at {network.describe_bus(int(position[row]))}"
        for row in (np.nanargmin(vm), np.nanargmax(vm))
    )
    how = "" if result.algorithm == "dc" else f" from the {result.start} start"
    say(f"{case}: {buses} buses, {branches} branches, {gens} generators")
    effort = f"{result.iterations} iterations{how}, {1e3 * seconds:.2f} ms"
    say(f"Solved      by {result.algorithm} in {effort}")
    say(f"Generation  {result.gen['p_mw'].sum():.6g} MW, {result.gen['q_mvar'].sum():.6g} Mvar")
    say(f"Losses      {result.losses_mw:.6g} MW")
    say(f"Voltages    {low} to {high}")
    if limited := np.count_nonzero(result.gen["q_limit"]):
        say(f"Q limits    {limited} generators are at a limit")
    if count := len(result.violations):
        worst = "{kind} of {element} {index}".format_map(result.violations.iloc[0])
        say(f"Violations  {count}; the worst is the {worst}")
    table = result.branch
    mva = np.hypot(table["p_from_mw"], table["q_from_mvar"]).to_numpy()
    loading = table["loading_percent"].to_numpy()
    rows = (
        (
            network.describe_branch(int(network.labels.branch.position[k])),
            f"{mva[k]:.5g}",
            "no rating" if np.isnan(loading[k]) else f"{loading[k]:.1f}%",
        )
        for k in np.lexsort((-mva, -np.nan_to_num(loading)))[:5]
    )
    print_table(("Most loaded branches", "MVA", "Loading"), rows)
