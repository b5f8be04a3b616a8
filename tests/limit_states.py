"""Small grids near their nose, and a search of all their limit states for an operating point.

Nothing here uses ciflow's solver. Each unit has a bus of its own, and is in one of three states:
0 holds its voltage, +1 is at its upper Q limit, and -1 at its lower. Bus 0 is the slack.
"""

from dataclasses import dataclass, field, replace
from itertools import count, product

import numpy as np

import ciflow

BASE_MVA = 100.0


@dataclass(frozen=True)
class Grid:
    """`plants` has for some rows of case["gen"] the index of the bus that they hold."""

    case: dict
    plants: dict = field(default_factory=dict)

    @property
    def controls(self):
        gen = self.case["gen"]
        return [
            ciflow.RemoteVoltage([unit], bus=bus + 1, vm_pu=gen[unit, 5])
            for unit, bus in self.plants.items()
            if gen[unit, 7]
        ]

    def without(self, outage):
        kind, row = outage
        table = self.case[kind].copy()
        table[row, 10 if kind == "branch" else 7] = 0
        return replace(self, case=self.case | {kind: table})

    def scaled(self, scale):
        bus, gen = self.case["bus"].copy(), self.case["gen"].copy()
        bus[:, 2:4] *= scale
        gen[:, 1] *= scale
        return replace(self, case=self.case | {"bus": bus, "gen": gen})

    def outages(self):
        """Of each unit but the slack, and of each branch that does not split the grid."""
        ends, size = self.case["branch"][:, :2].astype(int) - 1, len(self.case["bus"])
        found = [("gen", row) for row in range(1, len(self.case["gen"]))]
        for row in range(len(ends)):
            joined = np.eye(size)
            joined[tuple(np.delete(ends, row, axis=0).T)] = 1
            if np.linalg.matrix_power(joined + joined.T, size).all():
                found.append(("branch", row))
        return found


def admittance_matrix(case):
    bus = case["bus"]
    y = np.diag((bus[:, 4] + 1j * bus[:, 5]) / BASE_MVA)
    for row in case["branch"][case["branch"][:, 10] > 0]:
        i, k, series, tap = int(row[0]) - 1, int(row[1]) - 1, 1 / complex(*row[2:4]), row[8] or 1
        y[i, i] += (series + 0.5j * row[4]) / tap**2
        y[k, k] += series + 0.5j * row[4]
        y[i, k] -= series / tap
        y[k, i] -= series / tap
    return y


class LimitStates:
    """The equations of a grid. Voltages and states are arrays with a row for each trial."""

    def __init__(self, grid):
        bus, gen, branch = (grid.case[name] for name in ("bus", "gen", "branch"))
        rows = 1 + np.flatnonzero(gen[1:, 7])
        self.y, self.size, self.v_slack = admittance_matrix(grid.case), len(bus), gen[0, 5]
        self.own = gen[rows, 0].astype(int) - 1
        self.held = np.array(
            [grid.plants.get(row, own) for row, own in zip(rows, self.own, strict=True)]
        )
        self.v_set, (self.high, self.low) = gen[rows, 5], gen[rows, 3:5].T / BASE_MVA
        self.power = -(bus[:, 2] + 1j * bus[:, 3]) / BASE_MVA
        self.power[self.own] += gen[rows, 1] / BASE_MVA
        self.ends = branch[branch[:, 10] > 0, :2].astype(int).T - 1
        self.states = np.array(list(product((0, 1, -1), repeat=len(rows))))

    def _linearised(self, voltage, states, scale):
        """The residuals (P, then Q or a voltage), and their derivatives by θ and ln|V|."""
        n, every = self.size, np.arange(self.size)
        flows = voltage[:, :, None] * (self.y * voltage[:, None, :]).conj()
        power = flows.sum(axis=2)
        both = np.concatenate((-1j * flows, flows), axis=2)
        both[:, every, every] += 1j * power
        both[:, every, n + every] += power
        jacobian = np.concatenate((both.real, both.imag), axis=1)
        excess = power - scale * self.power
        residual = np.concatenate((excess.real, excess.imag), axis=1)
        residual[:, n + self.own] -= np.where(states > 0, self.high, self.low)
        trial, unit = np.nonzero(states == 0)
        row, held = n + self.own[unit], self.held[unit]
        residual[trial, row] = np.log(abs(voltage[trial, held]) / self.v_set[unit])
        jacobian[trial, row] = 0
        jacobian[trial, row, n + held] = 1
        residual[:, 0] = np.angle(voltage[:, 0])
        residual[:, n] = np.log(abs(voltage[:, 0]) / self.v_slack)
        jacobian[:, [0, n]] = np.eye(2 * n)[[0, n]]
        # A plant behind a bus that another unit holds makes the matrix singular.
        return residual, jacobian + 1e-13 * np.eye(2 * n)

    def _roots(self, start, states, scale):
        """Newton's method, for each state while its mismatch falls."""
        voltage, last = np.tile(start, (len(states), 1)), np.full(len(states), np.inf)
        for iteration in range(25):
            residual, jacobian = self._linearised(voltage, states, scale)
            worst = abs(residual).max(axis=1)
            if (done := worst < 1e-10).any():
                yield voltage[done], states[done]
            going = ~done & (worst < (last if iteration > 2 else 1e3))
            if not going.any():
                return
            step = np.linalg.solve(jacobian[going], -residual[going, :, None])[..., 0]
            step /= np.maximum(1, 2 * abs(step).max(axis=1, keepdims=True))
            voltage = voltage[going] * np.exp(step[:, self.size :] + 1j * step[:, : self.size])
            states, last = states[going], worst[going]

    def _output(self, voltage, scale):
        return (voltage * (voltage @ self.y.T).conj() - scale * self.power).imag[:, self.own]

    def _keeps_limits(self, voltage, states, scale, tolerance):
        q, error = self._output(voltage, scale), abs(voltage[:, self.held]) - self.v_set
        is_within = (self.low - tolerance <= q) & (q <= self.high + tolerance)
        return (is_within & (states * error <= tolerance)).all(axis=1)

    def _is_upper_branch(self, voltage, state, scale):
        """Raising all set-points together lowers no voltage."""
        across = voltage[self.ends[0]] * voltage[self.ends[1]].conj()
        if abs(voltage).min() < 0.1 or across.real.min() < 0:
            return False
        raised = np.zeros(2 * self.size)
        raised[self.size + np.append(0, self.own[state == 0])] = 1
        jacobian = self._linearised(voltage[None], state[None], scale)[1][0]
        return np.linalg.solve(jacobian, raised)[self.size :].min() >= 0

    def search(self, start, states, scale=1.0):
        """The voltages and the state of an operating point, or None."""
        for voltages, found in self._roots(start, states, scale):
            for k in np.flatnonzero(self._keeps_limits(voltages, found, scale, 1e-9)):
                if self._is_upper_branch(voltages[k], found[k], scale):
                    return voltages[k], found[k]
        return None

    def operating_point(self, scale=1.0):
        for vm in (1.0, 0.8):
            if found := self.search(np.full(self.size, vm + 0j), self.states, scale):
                return found
        return None

    def objection(self, voltage, tolerance=1e-5):
        """Why these voltages are no operating point; None if they are one."""
        voltage = np.asarray(voltage)[None]
        q, error = self._output(voltage, 1.0), abs(voltage[:, self.held]) - self.v_set
        states = np.where(abs(error) < 1e-7, 0, np.where(2 * q > self.high + self.low, 1, -1))
        if not abs(self._linearised(voltage, states, 1.0)[0]).max() < tolerance:
            return "the equations do not hold"
        if not self._keeps_limits(voltage, states, 1.0, tolerance)[0]:
            return "a unit is on the wrong side of a limit"
        return None if self._is_upper_branch(voltage[0], states[0], 1.0) else "the lower branch"

    def nose(self, precision=1e-6, most_switches=4):
        """The largest scale that steps from scale 1 reach; None if that has no operating point."""
        scale, step, found, has_failed = 1.0, 0.5, self.operating_point(), False
        while found and step > precision * scale:
            near = self.states[(self.states != found[1]).sum(axis=1) <= most_switches]
            if further := self.search(found[0], near, scale + step):
                scale, found = scale + step, further
            has_failed |= not further
            step *= 1 if further and has_failed else 2 if further else 0.5
        return scale if found else None


def _random_branches(rng, size):
    ends = [(rng.integers(bus), bus) for bus in range(1, size)]
    ends += [rng.choice(size, 2, replace=False) for _ in range(rng.integers(2, size // 2 + 2))]
    branch = np.zeros((len(ends), 13))
    branch[:, :2], branch[:, 10:] = np.array(ends) + 1, (1, -360, 360)
    branch[:, 3] = rng.uniform(0.05, 0.3, len(ends))
    branch[:, 2] = branch[:, 3] * rng.uniform(0.05, 0.4, len(ends))
    has_tap = rng.random(len(ends)) < 0.25
    branch[:, 4] = rng.uniform(0, 0.06, len(ends)) * ~has_tap
    branch[:, 8] = rng.uniform(0.95, 1.05, len(ends)) * has_tap
    return branch


def random_grid(rng):
    """Lightly loaded. In about half of them, one or two units hold a neighbouring bus."""
    size = int(rng.integers(4, 11))
    units = 1 + rng.choice(size - 1, min(rng.integers(2, 5), size - 2), replace=False)
    bus = np.tile([0.0, 1, 0, 0, 0, 0, 1, 1, 0, 110, 1, 1.1, 0.9], (size, 1))
    bus[:, 0], bus[0, 1], bus[units, 1] = np.arange(size) + 1, 3, 2
    bus[1:, 2] = rng.uniform(2, 15, size - 1)
    bus[:, 3] = bus[:, 2] * rng.uniform(0, 0.5, size)
    bus[:, 5] = rng.uniform(-10, 25, size) * (rng.random(size) < 0.3)
    gen = np.zeros((len(units) + 1, 21))
    gen[:, 0], gen[:, 6:9] = np.append(0, units) + 1, (BASE_MVA, 1, 9999)
    gen[1:, 1] = bus[:, 2].sum() * rng.uniform(0.2, 1.2, len(units)) / len(gen)
    gen[:, 3], gen[:, 4] = rng.uniform(10, 80, len(gen)), -rng.uniform(5, 30, len(gen))
    gen[0, 3:5], gen[:, 5] = (np.inf, -np.inf), rng.uniform(0.98, 1.05, len(gen))
    branch, plants = _random_branches(rng, size), {}
    ends = branch[:, :2].astype(int) - 1
    for row in range(1, 1 + rng.choice([0, 0, 1, 2])):
        neighbours = ends[(ends == units[row - 1]).any(axis=1)].ravel()
        if free := sorted(set(neighbours.tolist()) - {0, *units.tolist(), *plants.values()}):
            plants[row] = int(rng.choice(free))
    case = {"version": "2", "baseMVA": BASE_MVA, "bus": bus, "gen": gen, "branch": branch}
    return Grid(case, plants)


def near_the_nose(seed):
    """A grid and an outage, with 0.9 to 1.05 of the most that it can carry after that."""
    for draw in count():
        rng = np.random.default_rng([seed, draw])
        grid = random_grid(rng)
        outages = grid.outages()
        outage = outages[rng.integers(len(outages))]
        if nose := LimitStates(grid.without(outage)).nose(precision=4e-3, most_switches=1):
            return grid.scaled(nose * rng.uniform(0.9, 1.05)), outage
