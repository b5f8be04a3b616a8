"""Groups of options that several commands take. Each is named as its keyword in Python."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, is_dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from ciflow.adapters.api.outage_files import from_file
from ciflow.adapters.cli.common import Tolerance
from ciflow.errors import CaseError
from ciflow.grid.network import Network
from ciflow.grid.origin import Origin

_BRANCH_HELP = "Take out this branch: a row from 0, a line, or trafo:3. Repeatable."
_OUTAGE_HELP = "Solve without this element, such as 3, trafo:3 or gen:0. Repeat it for several."
_OUTAGES_HELP = "A PSS/E .con file, a MATPOWER contab_*.m, or a CSV of outage, element and index."
_RATINGS_HELP = "The limits after an outage: A, B, C, or auto for the source's emergency limits."
_MARGIN_HELP = "A violation that is there already counts when it gets worse by so many "

OneOutage = Annotated[list[str] | None, typer.Option(help=_OUTAGE_HELP)]
EveryBranch = Annotated[bool, typer.Option("--n-1", help="Take out each branch in turn.")]
Ratings = Annotated[str | None, typer.Option(help=_RATINGS_HELP)]


def _flag(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


@dataclass
class Reading:
    dclines: Annotated[bool, _flag("--dclines", "Model the case's DC lines.")] = False
    file_controls: Annotated[
        bool, _flag("--file-controls", "Let the file's own taps, shunts and areas act.")
    ] = False


@dataclass
class ReadingPhases(Reading):
    three_phase: Annotated[
        bool, _flag("--three-phase", "Solve a pandapower net phase by phase.")
    ] = False


@dataclass
class Flow:
    tolerance: Tolerance = 1e-8
    q_limits: Annotated[bool, _flag("--q-limits", "Keep generators within their Q limits.")] = False
    release_q_limits: Annotated[
        bool, _flag("--release-q-limits", "The same, and let them return to their set-points.")
    ] = False
    distributed_slack: Annotated[
        bool, _flag("--distributed-slack", "Share the slack among the generators.")
    ] = False
    new_slack: Annotated[
        bool, _flag("--new-slack", "Let a part that loses its slack take its largest unit as one.")
    ] = False


@dataclass
class Judging:
    ratings: Ratings = None
    margin_percent: Annotated[float, typer.Option(help=_MARGIN_HELP + "points of loading.")] = 1.0
    margin_pu: Annotated[float, typer.Option(help=_MARGIN_HELP + "pu.")] = 0.001


@dataclass
class OutageList:
    branch: Annotated[list[str] | None, typer.Option(help=_BRANCH_HELP)] = None
    gen: Annotated[list[str] | None, typer.Option(help="Take out this generator. Repeatable.")] = (
        None
    )
    outages: Annotated[Path | None, typer.Option(help=_OUTAGES_HELP)] = None
    subsystems: Annotated[Path | None, typer.Option(help="A PSS/E .sub file.")] = None

    def read(self, network: Network) -> tuple[list[Any], list[str]]:
        """The entries, and a sentence for each of the file's that is skipped."""
        entries, skipped = from_file(network, self.outages or [], self.subsystems)
        branches, gens = (elements(x, network.origin) or () for x in (self.branch, self.gen))
        units = (x if isinstance(x, tuple) else ("gen", x) for x in gens)
        return [*branches, *entries, *units], skipped


@dataclass
class Criteria:
    monitored: Annotated[
        Path | None, typer.Option(help="A PSS/E .mon file. Only what it names is judged.")
    ] = None
    max_voltage_change_pu: Annotated[
        float | None, typer.Option(help="How far an outage may move a voltage.")
    ] = None
    max_load_lost_mw: Annotated[
        float | None, typer.Option(help="How much load an outage may cut off.")
    ] = None


def elements(texts: list[str] | None, origin: Origin) -> list[Any] | None:
    return [_element(text, origin) for text in texts] if texts else None


def _element(text: str, origin: Origin) -> Any:
    if origin.has_text_ids:
        return text if origin.kind_of(text) or ":" not in text else tuple(text.split(":", 1))
    kind, _, id_ = text.rpartition(":")
    if not id_.strip()[:1].isdecimal():
        raise CaseError(f"{text!r} names no element: give an id, or a kind and one, as trafo:3")
    key = int(id_) if id_.strip().isdecimal() else id_
    return (kind, key) if kind else key


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """For typer, a parameter that is such a group becomes the group's fields."""
    own = inspect.signature(command).parameters.values()
    groups: dict[str, Any] = {p.name: p.annotation for p in own if is_dataclass(p.annotation)}
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    @wraps(command)
    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{member: values.pop(member) for member in members[name]})
        command(**values)

    flat = [each for p in own for each in members.get(p.name, {p.name: p}).values()]
    run.__annotations__ = {p.name: p.annotation for p in flat}
    vars(run)["__signature__"] = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in flat])
    return run
