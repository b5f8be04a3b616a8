"""What the command line says of a solve in three phases."""

from ciflow.adapters.cli.common import print_table, say
from ciflow.adapters.results.feeder_result import FeederResult

_SHOWN = 5


def summarise_feeder(case: str, result: FeederResult, seconds: float) -> None:
    bus, gen, branch, violations = result.bus, result.gen, result.branch, result.violations
    say(f"{case}: {len(bus)} buses, {len(result.node)} nodes, {len(branch)} branches")
    say(f"Solved      by ci_nr in {result.iterations} iterations, {1e3 * seconds:.2f} ms")
    say(f"Supply      {gen['p_mw'].sum():.6g} MW, {gen['q_mvar'].sum():.6g} Mvar")
    say(f"Losses      {result.losses_mw:.6g} MW")
    low, high, unbalance = bus["min_vm_pu"], bus["max_vm_pu"], bus["unbalance_percent"].dropna()
    if low.notna().any():
        lowest = f"{low.min():.4f} pu at bus {low.idxmin()}"
        say(f"Voltages    {lowest} to {high.max():.4f} pu at bus {high.idxmax()}")
    if len(unbalance):
        say(f"Unbalance   at most {unbalance.max():.3g}%, at bus {unbalance.idxmax()}")
    counts = violations["kind"].value_counts()
    say("Violations  " + (", ".join(f"{n} {kind}" for kind, n in counts.items()) or "none"))
    if len(result.controls):
        rows = (
            (c.control, f"{c.setting:g}", f"{c.value:.4g}", f"{c.target:g} ± {c.band / 2:g}")
            for c in result.controls.itertuples()
        )
        print_table(("Control", "Position", "Sees", "Band"), rows)
    loading = branch["loading_percent"].dropna().nlargest(_SHOWN)
    if len(loading):
        most = ((f"{kind} {id_}", f"{value:.1f}%") for (kind, id_), value in loading.items())
        print_table(("Most loaded branches", "Loading"), most)
