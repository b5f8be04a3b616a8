"""MATPOWER's own answers for its case files, kept as evenly spaced samples of their rows.

The answers were computed by MATPOWER (R. D. Zimmerman, C. E. Murillo-Sánchez and others, BSD
3-clause licence, https://matpower.org). `python -m ciflow.validation.make_digest` renews them.
"""

import hashlib
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.files import read_text
from ciflow.compiled.arrays import Array, Floats
from ciflow.validation.checks.answers import Answer, Errors, differences

PATH = Path(__file__).with_name("matpower_digest.npz")
_BUSES, _GENS, _BRANCHES = 400, 150, 100
_SUMMED_COLUMNS = {"bus": 13, "gen": 10, "branch": 11}
# Rounding to multiples of this, far below every tolerance, lets the file compress.
_QUANTUM = 2.0**-32


class Entry(NamedTuple):
    """What a file evaluates to, and its samples without and with Q limits."""

    sums: Floats
    plain: Answer
    q_limited: Answer | None


def find(path: Path) -> Entry | None:
    """The entry for a file's text, whatever the file is called."""
    arrays, key = _arrays(), _fingerprint(path)
    if f"{key}.sums" not in arrays:
        return None
    limited = _unpack(arrays, f"{key}.limited") if f"{key}.limited.bus" in arrays else None
    return Entry(
        sums=arrays[f"{key}.sums"], plain=_unpack(arrays, f"{key}.plain"), q_limited=limited
    )


def errors(answer: Answer, stored: Answer) -> Errors:
    return differences(sample(answer), stored)


def sample(answer: Answer) -> Answer:
    return Answer(
        vm=_spread(answer.vm, _BUSES),
        va=_spread(answer.va, _BUSES),
        generation=_spread(answer.generation, _GENS),
        flows=_spread(answer.flows, _BRANCHES),
        losses=answer.losses,
    )


def column_sums(case: Mapping[str, Any]) -> Floats:
    """baseMVA, then the sums of the columns that a power flow reads; infinities count as 0."""
    tables = (case[name][:, :count] for name, count in _SUMMED_COLUMNS.items())
    sums = (np.where(np.isinf(table), 0.0, table).sum(axis=0) for table in tables)
    return np.concatenate([np.ravel(case["baseMVA"]), *sums])


def pack(path: Path, entry: Entry) -> dict[str, Array]:
    """The arrays from which `find` gives this entry for this file."""
    key = _fingerprint(path)
    arrays = {f"{key}.sums": entry.sums}
    for name, answer in (("plain", entry.plain), ("limited", entry.q_limited)):
        if answer is not None:
            parts = {
                "bus": np.array((answer.vm, answer.va)),
                "gen": np.append(answer.generation, answer.losses),
                "branch": answer.flows,
            }
            for part, values in parts.items():
                arrays[f"{key}.{name}.{part}"] = np.round(values / _QUANTUM) * _QUANTUM
    return arrays


def _unpack(arrays: Mapping[str, Array], key: str) -> Answer:
    (vm, va), gen = arrays[f"{key}.bus"], arrays[f"{key}.gen"]
    return Answer(
        vm=vm, va=va, generation=gen[:-1], flows=arrays[f"{key}.branch"], losses=float(gen[-1].real)
    )


def _spread(values: Array, most: int) -> Array:
    size = values.shape[-1]
    count = min(size, most)
    return values[..., np.arange(count) * (size - 1) // max(count - 1, 1)]


def _fingerprint(path: Path) -> str:
    return hashlib.sha256(read_text(path).encode()).hexdigest()[:16]


@cache
def _arrays() -> dict[str, Array]:
    with np.load(PATH) as file:
        return dict(file)
