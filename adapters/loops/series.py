"""pandapower's `run_loop`: as a batch where that gives the same output, else step by step.

The first and the last step, and any that the batch cannot decide, go through `run_time_step`. So
the errors, the last dump and the net afterwards are as pandapower makes them. The second is solved
both ways, as a check for whatever acts on a step unknown to the batch.
"""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import pandapower
from pandapower.contingency import run_contingency
from pandapower.control import run_control
from pandapower.pf.runpp_3ph import runpp_3ph
from pandapower.timeseries import run_time_series

from ciflow.adapters.loops.const_profiles import cell_profiles
from ciflow.adapters.loops.controller_groups import ControllerGroups
from ciflow.adapters.loops.fallback import NoBatch, logger
from ciflow.adapters.loops.merging import merged_order
from ciflow.adapters.loops.series_batch import SeriesBatch, SeriesSetup
from ciflow.adapters.loops.writer_log import WriterLog
from ciflow.adapters.pandapower import internals
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.pandapower.options import net_options
from ciflow.adapters.pandapower.private.numbering import Numbering
from ciflow.adapters.pandapower.reader import read_net
from ciflow.errors import CaseError, held_warnings
from ciflow.studies.workers import is_cluster

Keywords = dict[str, Any]
_NO_BATCH = "run_timeseries goes step by step: %s"
_MAX_ITER = 30  # run_control's default.
# Keywords that put a function of the user's into each step, or a loop of controllers into runpp.
_IN_EACH_STEP = "output_writer_fct", "progress_function", "evaluate_net_fct", "run_control"


def size_default_writer(net: Net, keywords: Keywords) -> None:
    """Give the default writer the number of buses, without pandapower's slow conversion."""
    writer = net["output_writer"].iat[0, 0]
    if any("ppc" in entry[0] for entry in writer.log_variables):
        given = net.get("user_pf_options", {}) | keywords | {"algorithm": "ci_nr"}
        # The first step reports any fault of the net.
        with suppress(ValueError, NotImplementedError), held_warnings():
            model = read_net(net, net_options(net, given, {}), whole=False)
            internals.set_bus_count(net, len(Numbering(model).supplied))


def run_loop(
    original: Callable[..., None], net: Net, variables: Keywords, keywords: Keywords
) -> None:
    """`variables` are pandapower's "ts_variables"."""
    is_cluster(keywords.get("workers", 1))
    is_wanted = bool(keywords.get("batch", True))
    log = WriterLog(net, variables["recycle_options"], is_direct=is_wanted)
    try:
        setup = _setup(net, variables, keywords, log)
    except NoBatch as cause:
        logger.info(_NO_BATCH, cause)
        setup = None
    with log.installed(), _merging(net, variables, keywords, is_wanted):
        if setup is None:
            original(net, variables, **keywords)
        else:
            for at in _steps_left(net, setup, log, variables):
                _advance(variables, 1)
                run_time_series.run_time_step(net, setup.steps[at], variables, **keywords)


def _setup(net: Net, variables: Keywords, keywords: Keywords, log: WriterLog) -> SeriesSetup:
    if not keywords.get("batch", True):
        raise NoBatch("batch=False")
    if keywords.get("run_control_fct", run_control) is run_contingency:
        raise NoBatch("each step is an outage study, which is a batch itself")
    if cause := _user_code(variables, keywords, _IN_EACH_STEP):
        raise NoBatch(cause)
    if not log.is_direct:
        raise NoBatch("the OutputWriter has methods of the user's")
    if variables["verbose"] and run_time_series.logger.level == logging.DEBUG:
        raise NoBatch("pandapower's logger reports each step")
    steps = list(variables["time_steps"])
    if len(set(steps)) < len(steps):
        raise NoBatch("a step comes twice")
    groups = ControllerGroups(net, variables["controller_order"], variables["initial_run"])
    # A closed-loop controller keeps what it did in a step that fails, which a batch cannot know.
    skips_failures = variables["continue_on_divergence"] and not groups.closed_loop
    log_failure = partial(run_time_series.pf_not_converged, ts_variables=variables)
    return SeriesSetup(
        steps=steps,
        groups=groups,
        profiles=cell_profiles(groups.profiles, steps),
        max_iter=keywords.get("max_iter", _MAX_ITER),
        workers=keywords.get("workers", 1),
        log_failure=log_failure if skips_failures else None,
    )


def _user_code(variables: Keywords, keywords: Keywords, names: tuple[str, ...]) -> str | None:
    """Why a step is not plain `run_control` around runpp; a keyword in `names` is a reason too."""
    if variables["run"] not in (pandapower.runpp, runpp_3ph):
        return "run is a function of the user's"
    if keywords.get("run_control_fct", run_control) is not run_control:
        return "run_control_fct is a function of the user's"
    if keywords.get("max_iter", _MAX_ITER) < 1:
        return "max_iter allows no round"
    return next((f"{name} is given" for name in names if keywords.get(name)), None)


@contextmanager
def _merging(net: Net, variables: Keywords, keywords: Keywords, is_wanted: bool) -> Iterator[None]:
    order = variables["controller_order"]
    is_known = keywords.get("run_control_fct", run_control) in (run_control, run_contingency)
    if is_wanted and is_known and "evaluate_net_fct" not in keywords:
        is_plain = not _user_code(variables, keywords, ("run_control",))
        initial_run = is_plain and variables["initial_run"]
        variables["controller_order"] = merged_order(net, order, initial_run)
    try:
        yield
    finally:
        variables["controller_order"] = order


def _steps_left(net: Net, setup: SeriesSetup, log: WriterLog, variables: Keywords) -> Iterator[int]:
    """Yield the steps that pandapower must run. The batch starts once it has matched one."""
    at, last = 0, len(setup.steps) - 1
    while at < last and not (at and net["converged"]):
        yield at
        at += 1
    try:
        if at + 1 >= last:
            raise NoBatch("no step is left between the first two that are solved and the last")
        with held_warnings():
            batch = SeriesBatch(net, setup, log, lambda count: _advance(variables, count))
        is_checked = False
        while at < last and not is_checked:
            trial = batch.trial(at)
            at += 1
            yield at - 1
            is_checked = trial is not None and batch.check(at - 1, trial)
    except (NoBatch, CaseError) as cause:
        logger.info(_NO_BATCH, cause)
        yield from range(at, last)
    else:
        logger.info("run_timeseries solves its %d steps as a batch", last + 1)
        yield from batch.steps_left(at, last)
    yield last


def _advance(variables: Keywords, count: int) -> None:
    if variables["verbose"] and "progress_bar" in variables:
        variables["progress_bar"].update(count)
