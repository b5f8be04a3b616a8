"""Planners' grids: plants that hold the voltage of another bus, and their outages."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

import ciflow
from ciflow.adapters.api.sources import load_balanced
from ciflow.errors import held_warnings
from ciflow.grid.network import Network
from ciflow.validation.bench.race import Line, Peer, Settings, allocated_mb, race

_SIZES, _OUTAGES = (8_000, 80_000), 400


def planners_file(buses: int) -> str:
    """A .raw file of a long mesh. Each tenth bus is a plant, which holds the one before it."""
    rng, numbers = np.random.default_rng(0), range(1, buses + 1)
    plants, grid = numbers[9::10], [bus for bus in numbers if bus % 10]
    links = [*pairwise(grid), *zip(grid[::7], grid[45::7], strict=False)]
    sections = [
        [f"{bus},'',230,{3 if bus == 1 else 2 - (bus % 10 > 0)}" for bus in numbers],
        [f"{bus},'1',1,1,1,10,{rng.uniform(0, 6):.2f}" for bus in grid],
        [],
        ["1,'1',0,0,9999,-9999,1.02"]
        + [f"{bus},'1',90,0,{rng.uniform(25, 90):.0f},-30,1.02,{bus - 1}" for bus in plants],
        [f"{a},{b},'1',0,0.02" for a, b in links] + [f"{b - 1},{b},'1',0,0.05" for b in plants],
    ]
    return "\n".join(["0,100,33", "", "", *(x for part in sections for x in (*part, "0")), "0\nQ"])


def _with_local_plants(network: Network) -> Network:
    """Each holds its own bus, at the voltage that it has there."""
    vm = np.abs(ciflow.solve(network, release_q_limits=True).voltage)
    v_set = network.gens.v_set.copy()
    for plant in network.devices:
        units = list(getattr(plant, "units", ()))
        v_set[units] = vm[network.gens.bus[units]]
    return network.changed(gens={"v_set": v_set}).with_devices(())


def _solved(network: Network) -> Any:
    with held_warnings():  # Some units pass their limits.
        return ciflow.solve(network).voltage


def plants(settings: Settings) -> Iterator[Line]:
    """Plants that hold other buses, beside the same grid with local ones"""
    grids = {}
    with TemporaryDirectory() as folder:
        for size in () if settings.cases else _SIZES:
            (path := Path(folder, "grid.raw")).write_text(planners_file(size), encoding="utf-8")
            grids[f"{size:,} buses"] = load_balanced(path)
    grids |= {Path(name).stem: load_balanced(name) for name in settings.cases + settings.added}
    for name, network in grids.items():
        local = _with_local_plants(network)
        peer = Peer("ciflow", partial(partial, _solved, local), same_answer=False)
        peers = {"ciflow, local plants": peer}
        for line in race(f"{name}, a solve", partial(_solved, network), peers, settings):
            yield line._replace(remark=f"peak {allocated_mb(partial(_solved, network)):.0f} MB")
        if len(network.island) < _SIZES[1]:
            yield from _outages(name, network, local, settings)


def _outages(name: str, network: Network, local: Network, settings: Settings) -> Iterator[Line]:
    keys = network.labels.branch.keys
    sample = [keys[k] for k in np.random.default_rng(0).permutation(len(keys))[:_OUTAGES]]
    study = partial(ciflow.solve_contingencies, branches=sample, progress=False)

    def run(grid: Network, is_limited: bool) -> Any:
        with held_warnings():
            return study(grid, release_q_limits=is_limited).voltage

    peer = Peer("ciflow", partial(partial, run, local, False), same_answer=False)
    work, peers = f"{name}, an outage with Q limits", {"ciflow, local plants, no limits": peer}
    yield from race(work, partial(run, network, True), peers, settings, len(sample))
