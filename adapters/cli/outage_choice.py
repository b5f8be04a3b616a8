"""The options by which commands choose outages, and judge them."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ciflow.adapters.api.outages import Named, find_outage
from ciflow.adapters.profiles.outage_lists import read_outages
from ciflow.errors import CaseError
from ciflow.grid.network import Network

_BRANCH_HELP = "Take out this branch: a row from 0, a line, or trafo:3. Repeatable."
_OUTAGES_HELP = "A PSS/E .con file, or a CSV with the columns element, index and perhaps outage."
_RATINGS_HELP = "The limits after an outage: A, B, C, or auto for the source's emergency limits."
_NEW_SLACK_HELP = "Let a part that loses its slack take its largest unit as one."
_MARGIN_HELP = "A violation that is there already counts when it gets worse by so many "

Branch = Annotated[list[str] | None, typer.Option(help=_BRANCH_HELP)]
Gen = Annotated[list[str] | None, typer.Option(help="Take out this generator. Repeatable.")]
Outages = Annotated[Path | None, typer.Option(help=_OUTAGES_HELP)]
EveryBranch = Annotated[bool, typer.Option("--n-1", help="Take out each branch in turn.")]
Ratings = Annotated[str | None, typer.Option(help=_RATINGS_HELP)]
NewSlack = Annotated[bool, typer.Option("--new-slack", help=_NEW_SLACK_HELP)]
MarginPercent = Annotated[float, typer.Option(help=_MARGIN_HELP + "points of loading.")]
MarginPu = Annotated[float, typer.Option(help=_MARGIN_HELP + "pu.")]


def listed_entries(
    network: Network, branches: list[str] | None, gens: list[str] | None, listed: Path | None
) -> list[Any]:
    chosen = [_element(text) for text in branches or ()]
    for name, place, keys in read_outages(listed, network) if listed else ():
        try:
            label, outage = find_outage(network, keys)
        except CaseError as error:
            raise CaseError(f"{place}: {error}") from None
        chosen.append(Named(name or label, outage))
    units = map(_element, gens or ())
    return chosen + [key if isinstance(key, tuple) else ("gen", key) for key in units]


def _element(text: str) -> Any:
    kind, _, id_ = text.rpartition(":")
    if not id_.strip()[:1].isdecimal():
        raise CaseError(f"{text!r} names no element: give an id, or a kind and one, as trafo:3")
    key = int(id_) if id_.strip().isdecimal() else id_
    return (kind, key) if kind else key
