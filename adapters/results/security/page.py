"""A security report as one HTML page that needs no other file."""

from collections.abc import Mapping
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from ciflow.adapters.files import atomic_path
from ciflow.adapters.results.security.report import SecurityReport
from ciflow.adapters.results.security.verdict import with_unit

_MOST_ROWS, _MOST_BARS = 1000, 25
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif;
  max-width: 62em; margin: 2em auto; padding: 0 1em; color: #222 }
.verdict { padding: .7em 1em;
  border-left: 6px solid #c8342b; background: #fbeeed; font-size: 1.15em }
.secure { border-color: #2e7d32; background: #edf6ee }
.rows { max-height: 24em; overflow: auto; border: 1px solid #ddd }
table { border-collapse: collapse; width: 100% }
th, td { padding: .2em .7em; text-align: left }
th { position: sticky; top: 0; background: #eef1f5; cursor: pointer; white-space: nowrap }
th[aria-sort=ascending]::after { content: " ▲" } th[aria-sort=descending]::after { content: " ▼" }
tr:nth-child(even) { background: #fafafa }
.number { text-align: right; font-variant-numeric: tabular-nums }
dl { display: grid; grid-template-columns: max-content auto; gap: .2em 1.2em }
dt { font-weight: 600 } dd { margin: 0; overflow-wrap: anywhere }
svg text { font-size: 12px }
"""
_SCRIPT = """
for (const head of document.querySelectorAll("th")) head.onclick = () => {
  const body = head.closest("table").tBodies[0], rises = head.ariaSort !== "ascending";
  const cell = row => row.cells[head.cellIndex];
  const order = (a, b) => head.className ? cell(a).dataset.value - cell(b).dataset.value
    : cell(a).textContent.localeCompare(cell(b).textContent, undefined, {numeric: true});
  for (const other of head.parentNode.cells) other.ariaSort = null;
  head.ariaSort = rises ? "ascending" : "descending";
  body.append(...[...body.rows].sort((a, b) => rises ? order(a, b) : order(b, a)));
};
"""
_WHERE = {"kind": "Violation", "where": "Where"}
_LIMIT = {"limit": "Limit", "excess_percent": "Excess, %"}
_OF_OUTAGES = {
    "outage": "Outage",
    "status": "Status",
    "solved_share": "Solves up to",
    "violations": "Violations",
    "severity": "Severity",
    "load_lost_mw": "Load lost, MW",
    "generation_lost_mw": "Generation lost, MW",
    "new_slack": "New slack",
}


def write_page(path: Path, title: str, report: SecurityReport, names: Mapping[Any, str]) -> None:
    """`names` are the users' own for some elements, by kind and id."""
    new, base, elements = (
        _with_places(table, names)
        for table in (report.violations, report.base_violations, report.by_element.reset_index())
    )
    verdict, outages = report._verdict, report.by_outage.reset_index()
    outages["solved_share"] = outages["solved_share"].where(outages["solved_share"] < 1)
    basis = "".join(f"<dt>{topic}</dt><dd>{escape(text)}</dd>" for topic, text in verdict.basis())
    parts = [
        f"<h1>Outages of {escape(title)}</h1>",
        f'<p class="verdict{" secure" * (verdict.word == "Secure")}"><b>{verdict.word}:</b> '
        f"{verdict.summary}.</p><dl>{basis}</dl>",
        "<p>An outage without a solution solves up to some share of the way from the intact grid. "
        "Loadings are in percent of the normal rating. A click on a column's head sorts it.</p>",
        _bars(elements[elements["kind"] == "overload"][:_MOST_BARS]),
        _table("Outages, the worst first", outages, _OF_OUTAGES),
        _table(
            "What they cause or worsen",
            new,
            {"label": "Outage", **_WHERE, "base_value": "Before", "value": "After", **_LIMIT},
        ),
        _table(
            "Each element at its worst",
            elements,
            {
                **_WHERE,
                "kind": "Limit on",
                "outage": "Outage",
                "base_value": "Before",
                "worst_value": "After",
            }
            | _LIMIT,
        ),
    ]
    if verdict.intact_solves or len(base):
        heads = {**_WHERE, "value": "Value", **_LIMIT}
        parts.append(_table("The intact grid's own violations", base, heads))
    head = f'<meta charset="utf-8"><title>{escape(title)}</title><style>{_STYLE}</style>'
    body = "\n".join(parts)
    page = f'<!doctype html><html lang="en"><head>{head}</head><body>\n{body}\n'
    with atomic_path(path) as temporary:
        temporary.write_text(f"{page}<script>{_SCRIPT}</script></body></html>\n", encoding="utf-8")


def _with_places(table: Any, names: Mapping[Any, str]) -> Any:
    keys = zip(table["element"], table["index"], strict=True)
    return table.assign(where=[f"{k} {id_} {names.get((k, id_), '')}".strip() for k, id_ in keys])


def _table(title: str, table: Any, heads: Mapping[str, str]) -> str:
    if not len(table):
        return f"<h2>{title}</h2><p>None.</p>"
    shown = {name: head for name, head in heads.items() if (table[name].fillna("") != "").any()}
    is_number = [table[name].dtype.kind in "fi" for name in shown]
    head = "".join(
        f"<th{' class=number' * number}>{text}</th>"
        for text, number in zip(shown.values(), is_number, strict=True)
    )
    rows = "\n".join(
        f"<tr>{''.join(_cell(row, name) for name in shown)}</tr>"
        for row in table[:_MOST_ROWS].to_dict("records")
    )
    more = f"<p>The first {_MOST_ROWS} of {len(table)}.</p>" * (len(table) > _MOST_ROWS)
    whole = f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>"
    return f'<h2>{title}</h2>{more}<div class="rows">{whole}</div>'


def _cell(row: Mapping[str, Any], name: str) -> str:
    value = row[name]
    if not isinstance(value, int | float):
        return f"<td>{escape(str(value))}</td>"
    if name in ("value", "base_value", "worst_value", "limit"):
        text = with_unit(value, row["kind"])
    elif not np.isfinite(value):
        text = ""
    elif name == "solved_share":
        text = f"{int(100 * value)}%"
    else:
        text = str(value) if isinstance(value, int) else f"{value:.1f}"
    return f'<td class=number data-value="{np.nan_to_num(value, nan=-1e300):g}">{text}</td>'


def _bars(branches: Any) -> str:
    """The loadings before and after, with a mark at each limit."""
    if not len(branches):
        return ""
    left, width, pitch = 230, 600, 20
    scale = width / max(branches["worst_value"].max(), branches["limit"].max())
    legend = ("#1f5fa8", "intact"), ("#a9c4e4", "worst outage"), ("#c8342b", "past the limit")
    shapes = [
        f'<rect x="{left + 130 * k}" y="2" width="12" height="12" fill="{colour}"/>'
        f'<text x="{left + 130 * k + 17}" y="12">{text}</text>'
        for k, (colour, text) in enumerate(legend)
    ]
    x = left + 130 * len(legend)
    shapes.append(f'<rect x="{x}" width="2" height="16"/><text x="{x + 8}" y="12">limit</text>')
    for k, row in enumerate(branches.itertuples(), 1):
        y, colour = 6 + pitch * k, legend[1 + (row.worst_value > row.limit)][0]
        after, before = scale * row.worst_value, scale * np.nan_to_num(row.base_value)
        shapes.append(
            f'<text x="{left - 8}" y="{y + 12}" text-anchor="end">{escape(row.where[:32])}</text>'
            f'<rect x="{left}" y="{y}" width="{after:.1f}" height="15" fill="{colour}"/>'
            f'<rect x="{left}" y="{y + 4}" width="{before:.1f}" height="7" fill="{legend[0][0]}"/>'
            f'<rect x="{left + scale * row.limit - 1:.1f}" y="{y - 2}" width="2" height="19"/>'
            f'<text x="{left + width + 10}" y="{y + 12}">{row.worst_value:.0f}%</text>'
        )
    size = f"0 0 {left + width + 70} {pitch * (len(branches) + 1) + 10}"
    drawing = f'<svg viewBox="{size}" role="img">{"".join(shapes)}</svg>'
    return f"<h2>The most loaded branches, before and after</h2>{drawing}"
