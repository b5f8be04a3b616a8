"""Comparisons as rows of text, and as one HTML page that needs no other file."""

from base64 import b64encode
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.files import atomic_path
from ciflow.grid.network import Network
from ciflow.validation.comparison.plots import plot_comparison, plot_pattern
from ciflow.validation.comparison.trials import PHASES

_SHOWN_MISMATCHES = 8
_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>ciflow: algorithms compared</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 66rem; margin: 2rem auto; padding: 0 1rem }
h2 { margin-top: 2.5rem; border-bottom: 2px solid #1f5fa8; overflow-wrap: anywhere }
div { overflow-x: auto }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .55rem; text-align: right; white-space: nowrap }
th { border-bottom: 1px solid #888 }
tr:nth-child(even) { background: #f3f5f8 }
.text { text-align: left }
img { max-width: 100% }
</style></head><body>
<h1>Power-flow algorithms compared</h1>
<p>Times are medians of interleaved runs. “Other” is the start, the mismatches, the updates and the
fast decoupled substitutions. “Distance” is from the voltages that ciflow finds by default.</p>"""


class TextTable(NamedTuple):
    """The arguments of `print_table`: the first `left` columns are text, the others numbers."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    title: str
    left: int = 1


class Comparison(NamedTuple):
    """`table` is what `compare` returns when it is given starts."""

    case: str
    network: Network
    table: Any

    def heading(self) -> str:
        return f"{self.case}: {len(self.network.labels.bus.position)} buses"

    def text_tables(self) -> list[TextTable]:
        outcomes, times, histories = [], [], []
        for row in self.table.itertuples():
            algorithm, start = row.Index
            key = algorithm, f"auto: {row.started_from}" if start == "auto" else start
            numbers = number(row.min_vm_pu, ".4f"), number(row.distance_pu, ".1e")
            outcomes.append((*key, row.solution, str(row.iterations), *numbers))
            times.append((*key, *(number(getattr(row, p), ".3f") for p in (*PHASES, "total_ms"))))
            histories.append((*key, *_history_cells(row.mismatch_history)))
        keys, steps = ("Algorithm", "Start"), map(str, range(_SHOWN_MISMATCHES))
        found = "Solution", "Iterations", "Lowest |V| pu", "Distance pu"
        phases = "Ordering", "Assembly", "Factorisation", "Other", "Total"
        return [
            TextTable(header=(*keys, *found), rows=outcomes, title="Outcome", left=3),
            TextTable(header=(*keys, *phases), rows=times, title="Time in ms", left=2),
            TextTable(
                header=(*keys, *steps, "Last"),
                rows=histories,
                title="Largest mismatch in pu by iteration",
                left=2,
            ),
        ]

    def notes(self) -> list[str]:
        notes = self.table["note"].items()
        return list(dict.fromkeys(f"{key[0]} refuses: {note}" for key, note in notes if note))


def number(value: float, form: str) -> str:
    return "-" if np.isnan(value) else format(value, form)


def write_report(path: Path, comparisons: Iterable[Comparison]) -> None:
    parts = [_HEAD]
    for comparison in comparisons:
        parts.append(f"<h2>{escape(comparison.heading())}</h2>")
        parts += [f"<p>{escape(note)}</p>" for note in comparison.notes()]
        with TemporaryDirectory() as folder:
            picture = Path(folder, "picture.png")
            plot_comparison(picture, "", comparison.table)
            parts.append(_image(picture, "Convergence curves and timing bars"))
            parts += map(_html_table, comparison.text_tables())
            plot_pattern(picture, comparison.network)
            parts += ["<h3>Sparsity</h3>", _image(picture, "The Jacobian's pattern")]
    with atomic_path(path) as temporary:
        # A file's name may hold bytes that are no UTF-8.
        temporary.write_text("\n".join([*parts, "</body></html>\n"]), "utf-8", "replace")


def _history_cells(history: Sequence[float]) -> list[str]:
    cells = [f"{mismatch:.1e}" for mismatch in history[:_SHOWN_MISMATCHES]]
    last = f"{history[-1]:.1e}" if len(history) else ""
    return [*cells, *[""] * (_SHOWN_MISMATCHES - len(cells)), last]


def _html_table(table: TextTable) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        kinds = (' class="text"' * (column < table.left) for column in range(len(cells)))
        marked = (f"<{tag}{k}>{escape(c)}</{tag}>" for k, c in zip(kinds, cells, strict=True))
        return f"<tr>{''.join(marked)}</tr>"

    rows = "\n".join([row("th", table.header), *(row("td", cells) for cells in table.rows)])
    return f"<h3>{escape(table.title)}</h3>\n<div><table>\n{rows}\n</table></div>"


def _image(path: Path, description: str) -> str:
    content = b64encode(path.read_bytes()).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{content}">'
