"""What a table of results is. A solve's `Result` and a study's `table` both read these."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ciflow.adapters.results.tables import names_of
from ciflow.compiled.arrays import Array, Complexes
from ciflow.errors import CaseError
from ciflow.grid.labels import Rows

# Each makes its values, in the source's order: [row of the states, element], or once for all rows.
Columns = dict[str, Callable[[], Array]]


class Layout(NamedTuple):
    """`index_of` takes a grid, and `columns` the states of some rows on it."""

    index_of: Callable[[Any], Any]
    columns: Callable[[Any], Columns]

    def frame(self, grid: Any, states: Any) -> Any:
        """Of the first row."""
        import pandas as pd

        made = {name: make() for name, make in self.columns(states).items()}
        return pd.DataFrame(
            {name: np.atleast_2d(x)[0] for name, x in made.items()}, self.index_of(grid)
        )

    def select(self, states: Any, wanted: Sequence[tuple[str, str]]) -> list[Array]:
        """`wanted` has the table's name and a column's."""
        columns = self.columns(states)
        for name, column in wanted:
            if column not in columns:
                raise CaseError(f"the table {name} has no {column}, but {', '.join(columns)}")
        return [columns[column]() for _, column in wanted]


def name_column(rows: Rows) -> Columns:
    names = names_of(rows)
    return {} if names is None else {"name": lambda: np.array(names, object)}


def flow_columns(mva: Callable[[], Complexes]) -> Columns:
    """From the MVA into the branches' from ends and into their to ends."""
    flows = cache(mva)
    return {
        "p_from_mw": lambda: flows()[0].real,
        "q_from_mvar": lambda: flows()[0].imag,
        "p_to_mw": lambda: flows()[1].real,
        "q_to_mvar": lambda: flows()[1].imag,
        "loss_mw": lambda: flows()[0].real + flows()[1].real,
    }
