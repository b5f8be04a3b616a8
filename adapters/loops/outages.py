"""pandapower's `run_contingency` and `run_contingency_parallel`, with the outages as a batch.

The first outage, any that the study leaves undecided and the intact net go through `runpp`.
"""

import os
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import pandapower
import pandas as pd

from ciflow.adapters.api.study import SourceStudy
from ciflow.adapters.lists.entries import find_outages
from ciflow.adapters.loops.extremes import LOADING, OutageExtremes, OutageKey, Results, limit_column
from ciflow.adapters.loops.fallback import NoBatch, logger, save_or_fall_back
from ciflow.adapters.loops.net_studies import SolvedNet, collapsed_rows, result_arrays
from ciflow.adapters.pandapower import internals
from ciflow.adapters.pandapower.failures import NotConverged, outage_cause
from ciflow.adapters.pandapower.internals import Net
from ciflow.adapters.pandapower.reading.table import Table
from ciflow.errors import CaseError, held_warnings
from ciflow.studies.scenarios import spans_of
from ciflow.studies.workers import is_cluster

_BRANCHES = "line", "trafo", "trafo3w"
_IN_BATCHES = *_BRANCHES, "impedance", "gen"
_NO_BATCH = "%s goes outage by outage: %s"


def run_outages(module: ModuleType, name: str, given: Mapping[str, Any]) -> Results | None:
    """`given` has the arguments of pandapower's function `name`. None if that must run itself."""
    try:
        loop = _ContingencyLoop(module, name, given)
    except NoBatch as cause:
        logger.info(_NO_BATCH, name, cause)
        return None
    return loop.run()


def _options(given: Mapping[str, Any], name: str) -> dict[str, Any]:
    stored, passed = given["net"].user_pf_options, given["kwargs"]
    options = stored.get(name, stored) if given[name] is None else given[name]
    return {**options, **passed} | ({"recycle": False} if "recycle" in passed else {})


class _ContingencyLoop:
    def __init__(self, module: ModuleType, name: str, given: Mapping[str, Any]) -> None:
        self._module, self._name, self._given, self._net = module, name, given, given["net"]
        self._options, net = _options(given, "pf_options_nminus1"), given["net"]
        if given["contingency_evaluation_function"] is not pandapower.runpp:
            raise NoBatch("contingency_evaluation_function is a function of the user's")
        for option in ("run_control", "recycle", "controls"):
            if (net.user_pf_options | self._options).get(option):
                raise NoBatch(f"{option} is given")
        if not self._options.get("batch", True):
            raise NoBatch("batch=False")
        if (update := internals.contingency_update(module)) is None:
            raise NoBatch("this pandapower keeps its results in another way")
        self._update, self._results = update, _blank_results(net)
        for table in self._results.keys() - {"bus"}:
            if limit_column(net[table]) not in net[table]:
                raise NoBatch(f"net.{table} has no max_loading_percent")
        self._variables = {t: ["vm_pu" if t == "bus" else LOADING] for t in self._results}
        sets = internals.options(net), self._options, _options(given, "pf_options")
        if "line" in self._results and any(each.get("tdpf") for each in sets):
            self._variables["line"].append("temperature_degree_celsius")
        self._outages = list(_in_service(net, given["nminus1_cases"]))
        processes = given.get("n_procs", 1) or os.cpu_count() or 1
        self._is_parallel, self._workers = processes > 1, self._options.get("workers", processes)
        is_cluster(self._workers)

    def run(self) -> Results:
        net, at = self._net, 0
        for at, outage in enumerate(self._outages, 1):  # noqa: B007
            if self._runpp_outage(outage):
                break
        for outage in self._outages_left(self._outages[at:]):
            self._runpp_outage(outage)
        pandapower.runpp(net, **_options(self._given, "pf_options"))
        self._update(net, self._results, self._variables, nminus1=False)
        if self._given["write_to_net"]:
            for table, found in self._results.items():
                _add_columns(net[f"res_{table}"], found)
        return self._results

    def _runpp_outage(self, outage: OutageKey) -> bool:
        net, (table, id_) = self._net, outage
        net[table].at[id_, "in_service"] = False
        try:
            pandapower.runpp(net, **self._options)
            more = {"parallel_results": self._last_results()} if self._is_parallel else {}
            cause = {"cause_element": table, "cause_index": id_}
            self._update(net, self._results, self._variables, nminus1=True, **cause, **more)
        except Exception as error:
            text = error.log_text() if isinstance(error, NotConverged) else str(error)
            self._log_failure(outage, text)
            if self._options.get("raise_errors"):
                raise
            return False
        finally:
            net[table].at[id_, "in_service"] = True
        return True

    def _log_failure(self, outage: OutageKey, cause: str) -> None:
        name = f"{outage[0]} {outage[1]}"
        start = f"Contingency {name} failed:" if self._is_parallel else f"{name} causes"
        self._module.logger.error(f"{start} {cause}")

    def _log_collapse(self, outage: OutageKey, solved_share: float) -> None:
        finding = f"the voltage collapses {int(100 * solved_share)}% of the way to this outage"
        algorithm = internals.options(self._net)["algorithm"]
        self._log_failure(outage, outage_cause(algorithm, finding))

    def _last_results(self) -> Results:
        return {
            table: {name: self._net[f"res_{table}"][name].to_numpy() for name in names}
            for table, names in self._variables.items()
        }

    def _outages_left(self, outages: list[OutageKey]) -> Iterator[OutageKey]:
        """Solve these in order as a batch, and yield each that the caller must give to runpp."""
        try:
            if not outages:
                raise NoBatch("no outage is left after the first that is solved")
            with held_warnings():
                solved = SolvedNet(self._net)
                if not solved.options["check_connectivity"]:
                    raise NoBatch("check_connectivity is off")
                source = solved.study(self._workers)
        except (NoBatch, CaseError) as cause:
            logger.info(_NO_BATCH, self._name, cause)
            yield from outages
            return
        logger.info("%s solves its %d outages as a batch", self._name, len(self._outages))
        extremes = OutageExtremes(self._net, self._results, includes_outaged=self._is_parallel)
        for span in spans_of(len(outages), source.rows_at_a_time):
            yield from self._solve_batch(outages[span], source, extremes)

    def _solve_batch(
        self, outages: list[OutageKey], source: SourceStudy, extremes: OutageExtremes
    ) -> Iterator[OutageKey]:
        kinds = np.array([table for table, _ in outages])
        keys = [(table, name) for table, names in self._variables.items() for name in names]
        entries = [outage if outage[0] in _IN_BATCHES else None for outage in outages]
        try:
            with held_warnings():
                result = source.contingencies(find_outages(source.study.grid, entries)).whole()
                found = result_arrays(result, [(f"res_{table}", name) for table, name in keys])
        except CaseError:
            yield from outages
            return
        tables = dict(zip(keys, found, strict=True))
        overloads = extremes.overloads(tables, len(outages))
        # pandapower logs an error if an outage of any other table overloads a branch.
        is_known = np.isin(kinds, _BRANCHES) | (np.isin(kinds, _IN_BATCHES) & ~overloads)
        # Only runpp can raise the error with its diagnosis.
        has_collapsed = collapsed_rows(result) & (not self._options.get("raise_errors"))

        def save(span: slice) -> int:
            of_span = {key: values[span] for key, values in tables.items()}
            extremes.update(outages[span], of_span, overloads[span])  # It skips a row of NaN.
            for at in span.start + np.flatnonzero(has_collapsed[span]):
                self._log_collapse(outages[at], result.solved_share[at])
            return len(outages[span])

        is_decided = is_known & (result.converged | has_collapsed)
        yield from (outages[at] for at in save_or_fall_back(is_decided, save))


def _blank_results(net: Net) -> Results:
    results = {}
    for name in ("bus", *_BRANCHES):
        if len(ids := net[name].index.to_numpy()):
            results[name] = {"index": ids}
            if name != "bus":
                results[name]["causes_overloading"] = np.zeros(len(ids), bool)
                results[name]["cause_element"] = np.full(len(ids), None, object)
                results[name]["cause_index"] = np.full(len(ids), -1)
    return results


def _add_columns(frame: Any, found: Mapping[str, Any]) -> None:
    """With the dtypes of the loop's `.loc`, which is slow, and turns whole numbers into floats."""
    is_aligned = np.array_equal(frame.index, found["index"])
    for column, values in found.items():
        if column == "index" or column in frame:
            continue
        if is_aligned and values.dtype.kind in "fi":
            frame[column] = values.astype(float)
        else:
            frame.loc[found["index"], column] = values


def _in_service(net: Net, outages: Mapping[str, Any]) -> Iterator[OutageKey]:
    for name, chosen in outages.items():
        ids, frame = chosen["index"], net.get(name)
        is_plain = hasattr(ids, "__len__") and isinstance(frame, pd.DataFrame)
        if not (is_plain and "in_service" in frame and frame.index.is_unique):
            raise NoBatch(f"the outages of {name} are no list of rows with an in_service")
        rows = frame.index.get_indexer(ids := list(ids))
        if rows.min(initial=0) < 0 or frame.index.dtype.kind not in "iu":
            raise NoBatch(f"an outage of {name} has no whole number of its index")
        is_on = Table(name, frame).flags("in_service", True)[rows].tolist()
        yield from ((name, id_) for id_, on in zip(ids, is_on, strict=True) if on)
