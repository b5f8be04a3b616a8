"""Lists of outages in files: PSS/E's .con, MATPOWER's change tables, or a CSV."""

from pathlib import Path
from typing import NamedTuple

from ciflow.adapters.lists import con_file, contab, csv_list
from ciflow.adapters.lists.entries import find_outage
from ciflow.errors import CaseError
from ciflow.grid.network import Network
from ciflow.studies.rows.description import Outage


class Skipped(NamedTuple):
    """A contingency that cannot be followed."""

    label: str
    place: str
    cause: str


class OutageList(NamedTuple):
    outages: list[tuple[str, Outage]]
    skipped: list[Skipped]


def read_outages(path: Path, network: Network, subsystems: Path | None = None) -> OutageList:
    suffix = path.suffix.lower()
    if suffix == ".con":
        entries = con_file.read_con(path, network, subsystems)
    elif suffix == ".m":
        entries = contab.read_contab(path, network)
    else:
        entries = csv_list.read_csv_list(path, network.origin.has_text_ids)
    if not entries:
        raise CaseError(f"{path}: it lists no outage")
    listed = OutageList(outages=[], skipped=[])
    for name, place, members in entries:
        if isinstance(members, str):
            listed.skipped.append(Skipped(label=name or "unnamed", place=place, cause=members))
            continue
        try:
            label, outage = find_outage(network, members)
        except (CaseError, NotImplementedError) as error:
            if suffix not in (".con", ".m"):
                raise CaseError(f"{place}: {error}") from None
            listed.skipped.append(Skipped(label=name or "unnamed", place=place, cause=str(error)))
        else:
            listed.outages.append((name or label, outage))
    return listed
