"""Solve the 9,241-bus PEGASE grid in pandapower with ciflow, and check it against "nr"."""

from time import perf_counter

import pandapower as pp
import pandapower.networks as pn

import ciflow  # noqa: F401  Importing it is all the set-up.

net = pn.case9241pegase()
voltages = {}
print("The first run compiles the solvers, which takes some seconds.")
for algorithm in ("ci_nr", "nr"):
    pp.runpp(net, algorithm=algorithm)
    started = perf_counter()
    pp.runpp(net, algorithm=algorithm)
    seconds = perf_counter() - started
    voltages[algorithm] = net.res_bus.vm_pu.copy()
    print(f"{algorithm:>5}: {1e3 * seconds:4.0f} ms, line losses {net.res_line.pl_mw.sum():.3f} MW")
print(f"The voltages differ by at most {(voltages['ci_nr'] - voltages['nr']).abs().max():.0e} pu.")
