"""Lines: pi sections on the rated voltage of their from bus."""

import numpy as np

from ciflow.adapters.pandapower.elements.branches.temperature import Resistances
from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Branch, Results
from ciflow.adapters.pandapower.reading.solution import Solution
from ciflow.compiled.arrays import Complexes, Floats
from ciflow.compiled.jit import kernel
from ciflow.errors import warn
from ciflow.grid.admittance import two_ports
from ciflow.grid.network import Network

_COLUMNS = (
    "p_from_mw q_from_mvar p_to_mw q_to_mvar pl_mw ql_mvar i_from_ka i_to_ka i_ka "
    "vm_from_pu va_from_degree vm_to_pu va_to_degree loading_percent"
)
_ROOT_3 = 3**0.5


class Line(Branch):
    name = "line"
    sides = ("from", "to")

    def read(self, draft: Draft) -> None:
        table, branches = self.table, draft.branches
        self.connect(draft, "from_bus", "to_bus")
        self._resistances = Resistances(self, draft, _COLUMNS)
        parallel, kv = table.numbers("parallel", 1.0, positive=True), draft.kv[self.ends]
        _pi_sections(
            r_ohm=self._resistances.ohm_per_km,
            x_ohm=table.numbers("x_ohm_per_km"),
            g_us=table.numbers("g_us_per_km", 0.0),
            c_nf=table.numbers("c_nf_per_km", 0.0),
            km=table.numbers("length_km"),
            parallel=parallel,
            from_kv=kv[0],
            f_hz=float(draft.net["f_hz"]),
            base_mva=draft.base_mva,
            first=self.span.start,
            impedance=branches.impedance,
            charging=branches.charging,
        )
        most_ka = table.optional("max_i_ka") * table.optional("df", 1.0) * parallel
        branches.rating[:, self.span] = kv * (_ROOT_3 * most_ka)
        self.mva = branches.rating[0, self.span]
        self.read_max_loading(draft)
        if draft.options["tdpf"]:
            self._resistances.heat(draft, draft.base_mva / (_ROOT_3 * kv[0]))

    def open_at_dead_buses(self, draft: Draft) -> None:
        """A line that has one bus out of service is open there, and charged from its other end."""
        branches = draft.branches
        dead = ~draft.nodes.on[branches.rows[:, self.span]]
        lines = np.flatnonzero(self.on & (dead[0] != dead[1]))
        if len(lines):
            end = dead[1, lines].astype(np.int64)
            buses = draft.add_open_ends("line", self.ends[1 - end, lines], lines, None)
            branches.ends[end, self.span.start + lines] = buses

    def zero_sequence(self, draft: Draft, network: Network, f_hz: float) -> Complexes:
        table, used = self.table, self.used(network)
        r, x, c = self.needed(network, "r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km")
        for row in np.flatnonzero(used & (table.optional("g0_us_per_km", 0.0) != 0))[:1].tolist():
            warn(f"as in pandapower, g0_us_per_km is left out; {table.describe(row)} has one")
        impedance, charging = np.empty((2, 2, table.size), complex)
        _pi_sections(
            r_ohm=r,
            x_ohm=x,
            g_us=np.zeros(table.size),
            c_nf=c,
            km=table.optional("length_km"),
            parallel=table.optional("parallel", 1.0),
            from_kv=draft.kv[self.ends[0]],
            f_hz=f_hz,
            base_mva=draft.base_mva,
            first=0,
            impedance=impedance,
            charging=charging,
        )
        return two_ports(impedance, charging, np.ones(table.size), np.zeros(table.size), used)

    def results(self, solution: Solution) -> Results:
        table = solution.branch[..., self.span]
        more = self._resistances.results(solution)
        return (*table, *more) if more else table


@kernel
def _pi_sections(
    r_ohm: Floats,
    x_ohm: Floats,
    g_us: Floats,
    c_nf: Floats,
    km: Floats,
    parallel: Floats,
    from_kv: Floats,
    f_hz: float,
    base_mva: float,
    first: int,
    impedance: Complexes,
    charging: Complexes,
) -> None:
    """From the values for a kilometre, into the branches from `first` on."""
    for k in range(len(km)):
        base_ohm = from_kv[k] ** 2 / base_mva
        series, half = km[k] / (base_ohm * parallel[k]), km[k] * base_ohm * parallel[k] / 2
        z = complex(r_ohm[k] * series, x_ohm[k] * series)
        y = complex(g_us[k] * 1e-6 * half, c_nf[k] * 2e-9 * np.pi * f_hz * half)
        for end in range(2):
            impedance[end, first + k], charging[end, first + k] = z, y
