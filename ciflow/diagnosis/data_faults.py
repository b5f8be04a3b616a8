"""Data that is far out of line, each finding with a harmless value to put in its place."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ciflow.compiled.arrays import Array, Bools, Floats, sum_at
from ciflow.grid.elements import PQ, PV, SLACK
from ciflow.grid.network import Network


class DataFault(NamedTuple):
    """`severity` is how many times past plausible; `mends` are (table, column, index, value)."""

    severity: float
    element: str
    finding: str
    mends: Sequence[tuple[str, str, object, object]]


def find_suspects(network: Network, most: int = 8) -> list[DataFault]:
    with np.errstate(all="ignore"):
        finders = _impedances, _ratios, _shunts, _set_points, _opposed_set_points, _powers
        suspects = [suspect for finder in finders for suspect in finder(network)]
    return sorted(suspects, key=lambda suspect: -suspect.severity)[:most]


def mended(network: Network, suspects: Sequence[DataFault]) -> Network:
    changes: dict[str, dict[str, Array]] = {}
    for table, column, index, value in (mend for suspect in suspects for mend in suspect.mends):
        columns = changes.setdefault(table, {})
        if column not in columns:
            columns[column] = getattr(getattr(network, table), column).copy()
        columns[column][index] = value  # type: ignore[call-overload]
    return network.changed(**changes)


def _worst(severity: Floats, used: Bools, make: Callable[[int], DataFault]) -> Iterator[DataFault]:
    severity = np.where(used, np.nan_to_num(severity, posinf=1e300), 0.0)
    for k in np.argsort(-severity)[:4].tolist():
        if severity[k] > 1:
            yield make(k)._replace(severity=float(severity[k]))


def _usual(values: Floats, used: Bools, quantile: float) -> float:
    values = values[used & (values > 0)]
    return float(np.quantile(values, quantile, method="lower")) if len(values) else np.nan


def _impedances(network: Network) -> Iterator[DataFault]:
    z, live = network.branches.impedance[0], network.live_branches
    size = np.abs(z)
    usual = _usual(size, live & (size > 1e-9), 0.5)

    def suspect(k: int, remark: str) -> DataFault:
        finding = f"its impedance is {size[k]:.3g} pu, where {usual:.2g} is usual{remark}"
        mend = "branches", "impedance", (slice(None), k), z[k] * usual / size[k]
        return DataFault(
            severity=0, element=network.describe_branch(k), finding=finding, mends=[mend]
        )

    large = size / (15 * _usual(size, live, 0.75))
    yield from _worst(large, live, lambda k: suspect(k, " (is it in ohms?)"))
    yield from _worst(1e-11 / size, live, lambda k: suspect(k, ": too small to compute with"))


def _ratios(network: Network) -> Iterator[DataFault]:
    ratio, shift, live = network.branches.ratio, network.branches.shift, network.live_branches

    def odd_ratio(k: int) -> DataFault:
        finding = f"its ratio is {ratio[k]:.4g}; in per unit it should be near 1"
        return DataFault(
            severity=0,
            element=network.describe_branch(k),
            finding=finding,
            mends=[("branches", "ratio", k, 1.0)],
        )

    def odd_shift(k: int) -> DataFault:
        finding = f"its phase shift of {np.degrees(shift[k]):.4g}° is not matched round its loop"
        return DataFault(
            severity=0,
            element=network.describe_branch(k),
            finding=finding,
            mends=[("branches", "shift", k, 0.0)],
        )

    yield from _worst(np.abs(np.log(ratio)) / np.log(1.35), live, odd_ratio)
    # Vector groups shift by any angle; only one that closes a loop drives a current.
    wrapped = np.abs(np.angle(np.exp(1j * shift)))
    yield from _worst(np.minimum(wrapped / np.radians(25), 1.01), live, odd_shift)


def _shunts(network: Network) -> Iterator[DataFault]:
    branches, shunt, base = network.branches, network.buses.shunt, network.base_mva
    charging = np.abs(branches.charging.sum(axis=0))

    def odd_charging(k: int) -> DataFault:
        finding = f"its charging is {charging[k]:.3g} pu, far too much for its impedance"
        mend = "branches", "charging", (slice(None), k), 0.0
        return DataFault(
            severity=0, element=network.describe_branch(k), finding=finding, mends=[mend]
        )

    def odd_shunt(k: int) -> DataFault:
        finding = f"its shunt of {abs(shunt[k]) * base:.4g} MVA is too large for its branches"
        return DataFault(
            severity=0,
            element=network.describe_bus(k),
            finding=finding,
            mends=[("buses", "shunt", k, 0.0)],
        )

    # The product is the square of the electrical length: 0.4 for 500 km of overhead line.
    length = charging * np.abs(branches.impedance[0]) / 0.5
    plausible = charging < 10 * _usual(charging, network.live_branches, 0.5)
    yield from _worst(length, network.live_branches & ~plausible, odd_charging)
    yield from _worst(np.abs(shunt) / (0.2 * _strength(network)), network.island >= 0, odd_shunt)


def _strength(network: Network) -> Floats:
    """The sum of each bus's series admittances."""
    ends = np.concatenate((network.branches.from_bus, network.branches.to_bus))
    return sum_at(ends, np.tile(np.abs(network.two_ports[:, 1]), 2), len(network.island))


def _set_points(network: Network) -> Iterator[DataFault]:
    gens = network.gens

    def suspect(k: int) -> DataFault:
        finding = f"its voltage set-point is {gens.v_set[k]:.4g} pu; it should be near 1"
        return DataFault(
            severity=0,
            element=network.describe_gen(k),
            finding=finding,
            mends=[("gens", "v_set", k, 1.0)],
        )

    regulating = network.live_gens & (network.equations.kind[gens.bus] != PQ)
    yield from _worst(np.abs(np.log(gens.v_set)) / np.log(1.25), regulating, suspect)


def _opposed_set_points(network: Network) -> Iterator[DataFault]:
    branches, kind, v_set = network.branches, network.equations.kind, network.equations.v_set
    first, second = branches.from_bus, branches.to_bus
    size = np.abs(branches.impedance[0])
    driven = np.abs(v_set[first] / branches.ratio - v_set[second]) / size
    # A slack at an inner bus has a link whose ratio keeps Q from flowing.
    driven[(kind[second] == SLACK) & (network.terminals.branch[1] < 0)] = 0.0

    def suspect(k: int) -> DataFault:
        finding = (
            f"the opposed set-points {v_set[first[k]]:.4g} and {v_set[second[k]]:.4g} pu at its "
            f"ends drive {driven[k] * network.base_mva:.3g} MVA through its tiny impedance"
        )
        units = network.gens.bus == second[k]
        mend = "gens", "v_set", units, v_set[first[k]] / branches.ratio[k]
        return DataFault(
            severity=0, element=network.describe_branch(k), finding=finding, mends=[mend]
        )

    held = network.live_branches & (kind[first] != PQ) & (kind[second] != PQ)
    held &= np.abs(np.log(v_set[first] / v_set[second])) < 0.3  # Else one is wrong by itself.
    largest = np.abs(network.equations.scheduled).max()
    yield from _worst(driven / (5 * largest), held, suspect)


def _powers(network: Network) -> Iterator[DataFault]:
    load, power, base = np.abs(network.buses.load), np.abs(network.gens.power), network.base_mva
    supplied = network.island >= 0
    scheduled = network.live_gens & (network.equations.kind[network.gens.bus] <= PV)

    def odd_load(k: int) -> DataFault:
        finding = f"its load of {load[k] * base:.4g} MVA dwarfs all others together (is it in kW?)"
        mends = [("buses", "load", k, 0.0), ("buses", "zip_load", slice(k, k + 1), 0.0)]
        return DataFault(severity=0, element=network.describe_bus(k), finding=finding, mends=mends)

    def odd_output(k: int) -> DataFault:
        finding = f"its output of {power[k] * base:.4g} MVA dwarfs the whole load (is it in kW?)"
        return DataFault(
            severity=0,
            element=network.describe_gen(k),
            finding=finding,
            mends=[("gens", "power", k, 0.0)],
        )

    total = load[supplied].sum()
    if np.count_nonzero(load[supplied]) > 2:
        yield from _worst(load / (10 * (total - load)), supplied, odd_load)
        yield from _worst(power / (10 * total), scheduled, odd_output)
