"""Lines: pi sections on the rated voltage of their from bus."""

import numpy as np

from ciflow.adapters.pandapower.elements.branches.temperature import Resistances
from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Branch, Results
from ciflow.adapters.pandapower.reading.solution import (
    Solution,
)
from ciflow.compiled.arrays import Complexes, Floats, Ints
from ciflow.compiled.jit import kernel
from ciflow.errors import warn
from ciflow.grid.admittance import two_ports
from ciflow.grid.network import Network

_COLUMNS = (
    "p_from_mw q_from_mvar p_to_mw q_to_mvar pl_mw ql_mvar i_from_ka i_to_ka i_ka "
    "vm_from_pu va_from_degree vm_to_pu va_to_degree loading_percent"
)


class Line(Branch):
    name = "line"
    sides = ("from", "to")

    def read(self, draft: Draft) -> None:
        table, branches = self.table, draft.branches
        self.connect(draft, "from_bus", "to_bus")
        self._resistances = Resistances(self, draft, _COLUMNS)
        series = self._resistances.ohm_per_km, table.numbers("x_ohm_per_km")
        shunt = table.numbers("g_us_per_km", 0.0), table.numbers("c_nf_per_km", 0.0)
        size = table.numbers("length_km"), table.numbers("parallel", 1.0, positive=True)
        given = *series, *shunt, *size, table.optional("max_i_ka"), table.optional("df", 1.0)
        grid = draft.kv, self.ends, float(draft.net["f_hz"]), draft.base_mva, self.span.start
        _pi_sections(given, *grid, branches.impedance, branches.charging, branches.rating)
        self.mva = branches.rating[0, self.span]
        self.read_max_loading(draft)
        if draft.options["tdpf"]:
            self._resistances.heat(draft, draft.base_mva / (np.sqrt(3) * draft.kv[self.ends[0]]))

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
        km, parallel, none = table.optional("length_km"), table.optional("parallel", 1.0), 0 * r
        impedance, charging = np.empty((2, 2, table.size), complex)
        given, grid = (
            (r, x, none, c, km, parallel, km, km),
            (draft.kv, self.ends, f_hz, draft.base_mva),
        )
        _pi_sections(given, *grid, 0, impedance, charging, np.empty((2, table.size)))
        return two_ports(impedance, charging, np.ones(table.size), np.zeros(table.size), used)

    def results(self, solution: Solution) -> Results:
        table = solution.branch[:, self.span]
        more = self._resistances.results(solution)
        return np.vstack((table, *more)) if more else table.copy()


@kernel
def _pi_sections(
    given: tuple[Floats, ...],
    kv: Floats,
    ends: Ints,
    f_hz: float,
    base_mva: float,
    first: int,
    impedance: Complexes,
    charging: Complexes,
    rating: Floats,
) -> None:
    r_ohm, x_ohm, g_us, c_nf, km, parallel, max_ka, derating = given
    for k in range(len(km)):
        base_ohm = kv[ends[0, k]] ** 2 / base_mva
        series, half = km[k] / (base_ohm * parallel[k]), km[k] * base_ohm * parallel[k] / 2
        z = complex(r_ohm[k] * series, x_ohm[k] * series)
        y = complex(g_us[k] * 1e-6 * half, c_nf[k] * 2e-9 * np.pi * f_hz * half)
        for end in range(2):
            impedance[end, first + k], charging[end, first + k] = z, y
            rating[end, first + k] = (
                kv[ends[end, k]] * np.sqrt(3) * max_ka[k] * derating[k] * parallel[k]
            )
