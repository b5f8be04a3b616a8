"""The command line's entry point."""

import sys
from io import TextIOWrapper
from typing import Annotated

import typer

import ciflow
from ciflow.adapters.cli import bench, compare, compile, margins, solve, studies, validate
from ciflow.adapters.cli.options import with_groups

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "terminal_width": 96},
    epilog="Exit codes: 0 done, 1 a check failed, 2 bad input, 3 no solution, 130 interrupted.",
)
for command in (
    solve.solve,
    studies.series,
    studies.contingencies,
    studies.pv_curve,
    margins.hosting_capacity,
    margins.nomogram,
    validate.validate,
    compare.compare,
    compare.experiments,
    bench.bench,
    compile.compile,
):
    app.command()(with_groups(command))


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"ciflow {ciflow.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """AC power flow for pandapower nets, MATPOWER, PSS/E and IEEE cases, and OpenDSS feeders.

    Try `ciflow solve case118`, and `ciflow COMMAND --help` for a command's options. The first run
    compiles the solver, which takes some seconds; `ciflow compile` does that ahead.
    """


def main() -> None:
    # On Windows a pipe or a file has the locale's code page, which lacks most letters.
    if isinstance(sys.stdout, TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    app(prog_name="ciflow")
