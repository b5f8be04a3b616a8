"""Lines: pi sections on the rated voltage of their from bus."""

import numpy as np

from ciflow.adapters.pandapower.reading.draft import Draft
from ciflow.adapters.pandapower.reading.element import Branch, Results, columns
from ciflow.adapters.pandapower.reading.solution import (
    Solution,
)
from ciflow.compiled.arrays import Complexes, Floats
from ciflow.compiled.jit import kernel
from ciflow.errors import warn

_COLUMNS = (
    "p_from_mw q_from_mvar p_to_mw q_to_mvar pl_mw ql_mvar i_from_ka i_to_ka i_ka "
    "vm_from_pu va_from_degree vm_to_pu va_to_degree loading_percent"
)
_WITH_RESISTANCE = columns(_COLUMNS + " r_ohm_per_km")
_ALPHA = 0.004  # Per kelvin, from 20 °C.


class Line(Branch):
    name, result_columns = "line", columns(_COLUMNS)
    sides = ("from", "to")

    def read(self, draft: Draft) -> None:
        table, branches = self.table, draft.branches
        self.connect(draft, "from_bus", "to_bus")
        self._resistance = table.numbers("r_ohm_per_km")
        if draft.options["consider_line_temperature"]:
            self._resistance = self._resistance * self._heating()
            self.result_columns = _WITH_RESISTANCE
        parallel = table.numbers("parallel", 1.0, positive=True)
        length = table.numbers("length_km")
        per_km = (
            self._resistance,
            table.numbers("x_ohm_per_km"),
            table.numbers("g_us_per_km", 0.0) * 1e-6,
            table.numbers("c_nf_per_km", 0.0) * (2e-9 * np.pi * float(draft.net["f_hz"])),
        )
        kv, span = draft.kv[self.ends], self.span
        sections = branches.impedance, branches.charging
        _pi_sections(*per_km, length, parallel, kv[0], draft.base_mva, span.start, *sections)
        ka = table.optional("max_i_ka") * table.optional("df", 1.0) * parallel
        branches.rating[:, span] = rating = kv * (np.sqrt(3) * ka)
        self.mva = rating[0]
        self.read_max_loading(draft)

    def _heating(self) -> Floats:
        if "alpha" not in self.table:
            warn(f"net.line has no column alpha; {_ALPHA} per kelvin is assumed")
        alpha = self.table.optional("alpha", 0.0 if "alpha" in self.table else _ALPHA)
        return 1 + alpha * (self.table.numbers("temperature_degree_celsius") - 20)

    def open_at_dead_buses(self, draft: Draft) -> None:
        """A line that has one bus out of service is open there, and charged from its other end."""
        branches = draft.branches
        dead = ~draft.nodes.on[branches.rows[:, self.span]]
        lines = np.flatnonzero(self.on & (dead[0] != dead[1]))
        if len(lines):
            end = dead[1, lines].astype(np.int64)
            buses = draft.add_buses("line", self.ends[1 - end, lines], lines)
            branches.ends[end, self.span.start + lines] = buses

    def results(self, solution: Solution) -> Results:
        table = solution.branch[:, self.span]
        heated = self.result_columns is _WITH_RESISTANCE
        return np.vstack((table, self._resistance)) if heated else table.copy()


@kernel
def _pi_sections(
    r: Floats,
    x: Floats,
    g: Floats,
    b: Floats,
    km: Floats,
    parallel: Floats,
    kv: Floats,
    base_mva: float,
    first: int,
    impedance: Complexes,
    charging: Complexes,
) -> None:
    for k in range(len(km)):
        base_ohm = kv[k] * kv[k] / base_mva
        series, shunt = km[k] / (base_ohm * parallel[k]), km[k] * base_ohm * parallel[k] / 2
        for end in range(2):
            impedance[end, first + k] = complex(r[k] * series, x[k] * series)
            charging[end, first + k] = complex(g[k] * shunt, b[k] * shunt)
