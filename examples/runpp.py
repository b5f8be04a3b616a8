"""Solve the 9,241-bus PEGASE grid in pandapower with ciflow, and check it against "nr"."""

from statistics import median
from timeit import repeat

import pandapower.networks as pn

import ciflow  # noqa: F401  Importing it is all the set-up.

net = pn.case9241pegase()
seconds, voltages = {}, {}
print("The first run compiles the solvers, which takes some seconds.")
for algorithm in ("ci_nr", "nr"):
    times = repeat(f"pp.runpp(net, algorithm={algorithm!r})", repeat=9, number=1, globals=globals())
    seconds[algorithm], voltages[algorithm] = median(times), net.res_bus.vm_pu
    losses = net.res_line.pl_mw.sum()
    print(f"{algorithm:>5}: {1e3 * median(times):4.0f} ms (median), line losses {losses:.3f} MW")
apart = (voltages["ci_nr"] - voltages["nr"]).abs().max()
print(f"ci_nr is {seconds['nr'] / seconds['ci_nr']:.0f} times faster; {apart:.0e} pu apart.")
