"""A pandapower time series as anyone writes it, once with ciflow and once with "nr"."""

from time import perf_counter

import numpy as np
import pandapower.networks as pn
import pandas as pd
from pandapower.control import ConstControl, DiscreteTapControl
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import ciflow  # noqa: F401  Importing it is all the set-up.

YEAR = 8760


def study(hours, algorithm):
    """The seconds that a step takes, and the voltages."""
    net, hour = pn.mv_oberrhein(), np.arange(YEAR)
    shape = 0.8 - 0.3 * np.cos(2 * np.pi * hour / 24) + 0.2 * np.cos(2 * np.pi * hour / YEAR)
    demand = DFData(pd.DataFrame(np.outer(shape, net.load.p_mw), columns=net.load.index))
    ConstControl(net, "load", "p_mw", net.load.index, net.load.index, demand)
    for trafo in net.trafo.index:
        DiscreteTapControl(net, trafo, vm_lower_pu=1.0, vm_upper_pu=1.03)
    writer = OutputWriter(net, output_path=None)  # It logs voltages and line loadings.
    started = perf_counter()
    run_timeseries(net, range(hours), algorithm=algorithm, verbose=False)
    return (perf_counter() - started) / hours, writer.output["res_bus.vm_pu"]


study(48, "ci_nr"), study(2, "nr")  # So that loading their code is not timed.
ours, year = study(YEAR, "ci_nr")
theirs, days = study(96, "nr")
print(f"ci_nr: a year of hours in {YEAR * ours:.1f} s")
print(
    f"   nr: four days in {96 * theirs:.1f} s, which makes {YEAR * theirs / 60:.0f} minutes a year"
)
apart = (year.loc[days.index] - days).abs().max(axis=None)
print(f"ci_nr is {theirs / ours:.0f} times faster; the voltages are {apart:.0e} pu apart.")
