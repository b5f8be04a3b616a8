"""ciflow series, contingencies and pv-curve"""

from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from ciflow.adapters.api.analysis import trace_pv_curve
from ciflow.adapters.api.batches import stream_contingencies, stream_series
from ciflow.adapters.api.sources import load
from ciflow.adapters.cli import common
from ciflow.adapters.cli.common import print_table, reporting, say
from ciflow.adapters.profiles.csv_file import read_profiles
from ciflow.adapters.results import export, plots
from ciflow.adapters.results.batch_result import BatchResult
from ciflow.compiled.clock import clock
from ciflow.errors import CaseError
from ciflow.grid.labels import listing

_SHOWN = 10
Workers = Annotated[int, typer.Option(min=1, help="The number of threads.")]
Output = Annotated[
    Path | None,
    typer.Option("--output", "-o", help="Write a .csv file with each row's status and extremes."),
]
Violations = Annotated[
    Path | None, typer.Option(help="Write a .csv file with all violations, row by row.")
]
_PROFILES_HELP = (
    "A CSV file: a row a step, and columns such as load_p:5, load_q:5, gen_p:0, gen_vm:0."
)


def series(
    case: common.Case,
    profiles: Annotated[Path, typer.Argument(help=_PROFILES_HELP, show_default=False)],
    decimal: Annotated[
        str | None, typer.Option(help="The decimal mark, if the file leaves it open: . or ,")
    ] = None,
    tolerance: common.Tolerance = 1e-8,
    q_limits: common.QLimits = False,
    release_q_limits: common.ReleaseQLimits = False,
    distributed_slack: common.DistributedSlack = False,
    dclines: common.Dclines = False,
    workers: Workers = 1,
    output: Output = None,
    violations: Violations = None,
    as_json: common.Json = False,
) -> None:
    """Solve a power flow for each time step of a profile."""
    with reporting(as_json):
        common.refuse_overwriting([case, profiles], [output, violations])
        chunks = stream_series(
            load(case, dclines=dclines),
            tolerance=tolerance,
            q_limits=q_limits,
            release_q_limits=release_q_limits,
            distributed_slack=distributed_slack,
            workers=workers,
            **read_profiles(profiles, decimal),
        )
        _report("step", chunks, output, violations, as_json)


def contingencies(
    case: common.Case,
    branch: Annotated[
        list[str] | None,
        typer.Option(
            help="Take out only this branch: a row from 0, a line, or trafo:3. Repeatable."
        ),
    ] = None,
    gen: Annotated[
        list[str] | None, typer.Option(help="Take out this generator. Repeatable.")
    ] = None,
    tolerance: common.Tolerance = 1e-8,
    q_limits: common.QLimits = False,
    release_q_limits: common.ReleaseQLimits = False,
    distributed_slack: common.DistributedSlack = False,
    dclines: common.Dclines = False,
    workers: Workers = 1,
    output: Output = None,
    violations: Violations = None,
    as_json: common.Json = False,
) -> None:
    """Take out each branch in turn (N-1), and list the violations."""
    with reporting(as_json):
        common.refuse_overwriting([case], [output, violations])
        chunks = stream_contingencies(
            load(case, dclines=dclines),
            branches=[_element(text) for text in branch] if branch else None,
            gens=[_element(text) for text in gen] if gen else None,
            tolerance=tolerance,
            q_limits=q_limits,
            release_q_limits=release_q_limits,
            distributed_slack=distributed_slack,
            workers=workers,
        )
        _report("outage", chunks, output, violations, as_json)


def pv_curve(
    case: common.Case,
    q_limits: common.QLimits = False,
    past_nose: Annotated[
        bool, typer.Option("--past-nose", help="Follow the lower branch too.")
    ] = False,
    dclines: common.Dclines = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the curve: .png, .svg or .pdf.")] = None,
    as_json: common.Json = False,
) -> None:
    """Scale all load and generation up until the voltages collapse."""
    with reporting(as_json):
        if plot:
            plots.check_can_draw(plot)
        network = load(case, dclines=dclines)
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


def _element(text: str) -> Any:
    kind, _, id_ = text.rpartition(":")
    if not id_.strip().isdecimal():
        raise CaseError(f"{text!r} names no element: give a number, or a kind and one, as trafo:3")
    return (kind, int(id_)) if kind else int(id_)


def _overview(noun: str, chunk: BatchResult) -> Any:
    import pandas as pd

    vm = np.abs(chunk.voltage)
    columns = {
        noun: list(chunk.labels),
        "status": chunk.status,
        "min_vm_pu": np.fmin.reduce(vm, axis=1),
        "max_vm_pu": np.fmax.reduce(vm, axis=1),
        "max_loading_percent": np.fmax.reduce(chunk.loading_percent, axis=1, initial=np.nan),
        "losses_mw": (chunk.s_from_mva + chunk.s_to_mva).real.sum(axis=1),
    }
    return pd.DataFrame(
        columns | ({"load_lost_mw": chunk.load_lost_mw} if noun == "outage" else {})
    )


def _report(
    noun: str,
    chunks: Iterator[BatchResult],
    output: Path | None,
    violations: Path | None,
    as_json: bool,
) -> None:
    """Keeps a line for each row and the worst violations, so that memory stays small."""
    import pandas as pd

    started, overviews, worst, count = clock(), [], [], 0
    with ExitStack() as stack:
        files = [
            stack.enter_context(export.csv_file(_csv(path))) if path else None
            for path in (output, violations)
        ]
        for chunk in chunks:
            overviews.append(_overview(noun, chunk))
            worst.append(chunk.violations.head(_SHOWN))
            count += len(chunk.violations)
            by_row = chunk.violations.sort_values("row", kind="stable")
            for file, table in zip(files, (overviews[-1], by_row), strict=True):
                if file:
                    export.write_rows(file, table, header=chunk.rows.start == 0)
        if not overviews:
            raise CaseError(f"there is no {noun} to solve")
    rows, shown = pd.concat(overviews), pd.concat(worst).nlargest(_SHOWN, "excess_percent")
    if as_json:
        lists = {"rows": export.records(rows), "worst_violations": export.records(shown)}
        print(export.dumps({"violations": count, **lists}))
    else:
        _summarise(noun, rows, clock() - started)
        _list_violations(noun, shown, count)


def _csv(path: Path) -> Path:
    if path.suffix.lower() != ".csv":
        raise CaseError(f"{path}: this table is written as .csv")
    return path


def _summarise(noun: str, rows: Any, seconds: float) -> None:
    counts = ", ".join(f"{n} {status}" for status, n in Counter(rows["status"]).most_common())
    say(f"{len(rows)} {noun}s in {seconds:.2f} s: {counts}")
    failed = rows[noun][rows["min_vm_pu"].isna()]
    if len(failed):
        say(f"Not solved: {listing(map(str, failed), len(failed), _SHOWN)}")
    if noun == "outage" and (rows["load_lost_mw"] > 0).any():
        row = rows.nlargest(1, "load_lost_mw").iloc[0]
        say(f"Most load lost: {row['load_lost_mw']:.5g} MW, without {row[noun]}")


def _list_violations(noun: str, worst: Any, count: int) -> None:
    if not count:
        say("No violations.")
        return
    rows = []
    for _, row in worst.iterrows():
        form = "{:.1f}%" if row["kind"] == "overload" else "{:.4f} pu"
        where, numbers = (
            f"{row['element']} {row['index']}",
            map(form.format, row[["value", "limit"]]),
        )
        rows.append((str(row["label"]), row["kind"], where, *numbers))
    header = noun.capitalize(), "Violation", "Where", "Value", "Limit"
    print_table(header, rows, f"The worst of {count} violations", left=3)
