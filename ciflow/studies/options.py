"""The one description of what a solve or a study is asked to do."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import inf

from numpy.typing import ArrayLike

from ciflow.border.protocol import Control
from ciflow.solving.options import listed
from ciflow.studies.monitoring import Monitoring


@dataclass(slots=True, kw_only=True)
class StudyOptions:
    """The public keywords of these names, as users give them. It pickles, so it has no workers."""

    tolerance: float = 1e-8
    q_limits: bool | int = False
    release_q_limits: bool = False
    distributed_slack: bool | ArrayLike = False
    controls: Iterable[Control] = ()
    new_slack: bool | str = False  # "auto" is for the main part alone.
    monitoring: Monitoring | None = None
    ratings: str | None = None
    margin_percent: float = 1.0  # How much worse an existing violation may get.
    margin_pu: float = 0.001
    # Of a single solve.
    start: str | ArrayLike = "auto"
    max_iterations: int | None = None
    acceleration: float = 1.0
    keep_iterates: bool = False
    # Whether discrete taps start each row where the last one left them, as in a series.
    carries_taps: bool = False

    def __post_init__(self) -> None:
        self.controls = listed(self.controls)
        if isinstance(self.new_slack, str) and self.new_slack != "auto":
            raise ValueError(f'new_slack must be True, False or "auto", not {self.new_slack!r}')
        if not (0 <= self.margin_percent < inf and 0 <= self.margin_pu < inf):
            raise ValueError("margin_percent and margin_pu must be finite, and not below 0")
