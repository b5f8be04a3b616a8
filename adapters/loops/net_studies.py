"""Studies of a net with the very options that pandapower's last call solved it with."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ciflow.adapters.api.study import SourceStudy
from ciflow.adapters.loops.fallback import NoBatch
from ciflow.adapters.pandapower import internals
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.pandapower.options import recycled_options
from ciflow.adapters.pandapower.origin import NetOrigin
from ciflow.adapters.pandapower.private.numbering import Numbering
from ciflow.adapters.pandapower.reader import read_net
from ciflow.adapters.pandapower.three_phase.feeder import read_three_phase
from ciflow.adapters.pandapower.three_phase.origin import PhaseOrigin
from ciflow.adapters.results.batch_result import BatchResult
from ciflow.border.protocol import Control
from ciflow.compiled.arrays import Bools, Complexes, Floats
from ciflow.controls.inverter_loop import CurveControl
from ciflow.errors import CaseError
from ciflow.methods.table import ALGORITHMS
from ciflow.statuses import NO_SOLUTION
from ciflow.studies.options import StudyOptions

# A batch takes other steps than runpp, so it cannot tell which rows a tighter limit would fail.
_AMPLE_ITERATIONS = 10


class SolvedNet:
    """The grid of a net that has just been solved, and the `options` of that solve."""

    def __init__(self, net: Net) -> None:
        self.options = options = recycled_options(internals.options(net), {})
        algorithm = ALGORITHMS.get(options["algorithm"])
        if algorithm is None or algorithm.formulation is None:
            raise NoBatch(f"{options['algorithm']} is none of ciflow's Newton methods")
        is_limited = "max_iteration" not in options["left_open"]
        if is_limited and options["max_iteration"] < _AMPLE_ITERATIONS:
            raise NoBatch(f"max_iteration is below {_AMPLE_ITERATIONS}")
        self.is_balanced = options["mode"] != "pf_3ph"
        self.grid: Any
        if self.is_balanced:
            self.model = read_net(net, options, whole=True)
            self.grid = self.model.network.with_origin(NetOrigin.of(net, self.model))
        else:
            feeder, self.model = read_three_phase(net, options, whole=True)
            self.grid = feeder.with_origin(PhaseOrigin.of(net, self.model))

    def study(self, workers: Any, taps: Sequence[Control] = ()) -> SourceStudy:
        """Only `taps` carry their positions from row to row, as runpp's own controls do not."""
        options, limited = self.options, self.options["enforce_q_lims"]
        if self.is_balanced:
            asked = StudyOptions(
                tolerance=options["tolerance_mva"],
                q_limits=2 if limited == 2 else bool(limited),
                release_q_limits=bool(options["release_q_limits"]),
                distributed_slack=bool(options["distributed_slack"]),
                controls=(*taps, *options["controls"]),
                carries_taps=bool(taps),
            )
        else:
            curves = [each for each in options["controls"] if isinstance(each, CurveControl)]
            asked = StudyOptions(
                tolerance=options["tolerance_mva"],
                q_limits=bool(limited),
                controls=curves,
                carries_taps=True,
            )
        return SourceStudy(self.grid, asked, workers, algorithm=options["algorithm"])


def result_arrays(result: BatchResult, keys: list[tuple[str, str]]) -> list[Floats]:
    """For each result table and column, its values [row, element]."""
    return [each.values(result.converged) for each in result._tables(keys)]


def collapsed_rows(result: BatchResult) -> Bools:
    """Those where a continuation met a nose, so that runpp would only fail again."""
    found: Bools = (result._solutions.status == NO_SOLUTION) & (result.solved_share < 1)
    return found


def ppc_voltage(result: BatchResult, width: int) -> Complexes:
    voltage = np.zeros((len(result), width), np.complex128)
    for part, grid in result._study.grids(result._solutions):
        if len(supplied := Numbering(grid.origin.model).supplied) != width:
            raise CaseError("the writer has room for another number of buses")
        voltage[part.at] = part.chunk.voltage[:, supplied]
    return voltage
