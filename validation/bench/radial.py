"""A radial grid, as a case and for power-grid-model, which has no PV buses."""

from typing import Any

import numpy as np

from ciflow.adapters.matpower import columns as c
from ciflow.compiled.arrays import Floats
from ciflow.validation.bench.peers import ITERATIONS, TOLERANCE
from ciflow.validation.bench.race import Run

_BASE_MVA, _VOLTS = 1.0, 20e3


def radial_case(size: int = 2000) -> dict[str, Any]:
    """Twenty branching 20 kV cable feeders from one busbar, with a drop of about 5%."""
    rng = np.random.default_rng(0)
    bus = np.tile([0.0, 1, 0, 0, 0, 0, 1, 1, 0, _VOLTS / 1e3, 1, 1.1, 0.9], (size, 1))
    bus[:, c.BUS_I], bus[0, c.BUS_TYPE] = np.arange(size), 3
    bus[1:, c.PD] = rng.uniform(0.02, 0.12, size - 1)
    bus[:, c.QD] = 0.3 * bus[:, c.PD]
    child = np.arange(1, size)
    branch = np.tile([0.0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1, -360, 360], (size - 1, 1))
    branch[:, c.F_BUS] = np.maximum(child - 20 * rng.integers(1, 4, size - 1), 0)
    branch[:, c.T_BUS] = child
    branch[:, c.BR_R : c.BR_X + 1] = rng.uniform(0.2, 1, (size - 1, 1)) * (4e-4, 3e-4)
    gen = np.zeros((1, 21))
    gen[0, c.VG : c.GEN_STATUS + 1] = 1.0, _BASE_MVA, 1
    return {"baseMVA": _BASE_MVA, "bus": bus, "gen": gen, "branch": branch}


def filled_table(kind: str, component: str, shape: Any, **columns: Any) -> Any:
    from power_grid_model import initialize_array

    table = initialize_array(kind, component, shape)
    for name, values in columns.items():
        table[name] = values
    return table


def _model(case: dict[str, Any]) -> Any:
    from power_grid_model import PowerGridModel

    bus, branch, size = case["bus"], case["branch"], len(case["bus"])
    ohms, nodes = _VOLTS**2 / (_BASE_MVA * 1e6), np.arange(size)
    lines = {"from_node": branch[:, c.F_BUS], "to_node": branch[:, c.T_BUS], "c1": 0, "tan1": 0}
    lines |= {"r1": branch[:, c.BR_R] * ohms, "x1": branch[:, c.BR_X] * ohms}
    loads = {"p_specified": bus[:, c.PD] * 1e6, "q_specified": bus[:, c.QD] * 1e6, "type": 0}
    tables = {
        "node": {"id": nodes, "u_rated": _VOLTS},
        "sym_load": {"id": size + nodes, "node": nodes, "status": 1, **loads},
        "line": {"id": 2 * size + nodes[1:], "from_status": 1, "to_status": 1, **lines},
        # Its source has an impedance; with this short-circuit power it is a slack.
        "source": {"id": [3 * size], "node": 0, "status": 1, "u_ref": 1.0, "sk": 1e20},
    }
    return PowerGridModel(
        {n: filled_table("input", n, len(t["id"]), **t) for n, t in tables.items()}
    )


def power_grid_model(
    case: dict[str, Any], method: str, profiles: dict[str, Floats] | None = None
) -> Run:
    """One solve, or a series, with the voltages as its only output."""
    model, update = _model(case), None
    if profiles:
        p, q = profiles["load_p"] * 1e6, profiles["load_q"] * 1e6
        update = {"sym_load": {"p_specified": p, "q_specified": q}}
    return calculation(model, method, update)


def calculation(model: Any, method: str, update: Any, symmetric: bool = True) -> Run:
    def run() -> Any:
        nodes = model.calculate_power_flow(
            symmetric=symmetric,
            error_tolerance=TOLERANCE,
            max_iterations=ITERATIONS,
            calculation_method=method,
            update_data=update,
            output_component_types={"node": ["u_pu", "u_angle"]},
        )["node"]
        return lambda: nodes["u_pu"] * np.exp(1j * nodes["u_angle"])

    return run
