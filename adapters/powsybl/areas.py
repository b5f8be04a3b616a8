"""Which part of a synchronous area goes on when an outage splits it: the largest."""

from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Bools, Ints


class Areas(NamedTuple):
    """For each row of the buses its area in the intact network; -1 where that has no slack."""

    of_row: Ints

    def main_parts(self, position: Ints, root: Ints) -> Bools:
        """For each bus, whether it is in the part with most of an area's rows.

        `position` is each row's bus, and `root` the first bus of each bus's part.
        """
        counts = (self.of_row >= 0) & (position >= 0)
        pairs = self.of_row[counts] * len(root) + root[position[counts]]
        keys, sizes = np.unique(pairs, return_counts=True)
        area, part = np.divmod(keys[np.argsort(-sizes, kind="stable")], len(root))
        return np.isin(root, part[np.unique(area, return_index=True)[1]])
