"""A control model as a small dense CasADi program, written from the manual's definitions alone.

It shares no code with the package. The domain is the unit box or a triangulation of the unit
square, and the boundary's parts are `left` (x = 0), `right` (x = 1) and `all` (the rest).
"""

from functools import reduce
from itertools import pairwise, product

import casadi
import numpy as np

POINTS = np.column_stack(
    [[0, 0.6, 1, 0, 0.3, 0.7, 1, 0, 0.4, 1], [0, 0, 0, 0.45, 0.35, 0.6, 0.5, 1, 1, 1]]
)
TRIANGLES = [
    (0, 1, 4), (0, 4, 3), (1, 5, 4), (1, 6, 5), (1, 2, 6),
    (3, 4, 7), (4, 8, 7), (4, 5, 8), (5, 9, 8), (5, 6, 9),
]  # fmt: skip


class Box:
    """Finite differences, with the trapezoid rule."""

    def __init__(self, dimension, n):
        self.n, axes = n, range(dimension)
        self.points = np.array(list(product(np.linspace(0, 1, n + 1), repeat=dimension)))
        trapezoid = np.r_[0.5, np.ones(n - 1), 0.5] / n
        differences = np.diff(np.eye(n + 1), axis=0)

        def along(axis, own, others):
            return reduce(np.kron, [own if each == axis else others for each in axes])

        self.weights = along(0, trapezoid, trapezoid)
        line = n * differences.T @ differences
        self.stiffness = sum(along(axis, line, np.diag(trapezoid)) for axis in axes)
        sides = [along(axis, np.eye(n + 1)[end], trapezoid) for axis in axes for end in (0, n)]
        self.parts = {"left": sides[0], "right": sides[1], "all": sum(sides[2:], 0 * sides[0])}

    def interpolation(self, at):
        return np.maximum(1 - self.n * np.abs(self.points - at), 0).prod(axis=1)


class Mesh:
    """Linear elements, with lumped masses."""

    points = POINTS

    def __init__(self):
        size = len(POINTS)
        self.weights, self.stiffness = np.zeros(size), np.zeros((size, size))
        self.parts = {name: np.zeros(size) for name in ("left", "right", "all")}
        edges = {edge for a, b, c in TRIANGLES for edge in ((a, b), (b, c), (c, a))}
        for corners in map(list, TRIANGLES):
            matrix = np.column_stack([np.ones(3), POINTS[corners]])
            area, gradients = abs(np.linalg.det(matrix)) / 2, np.linalg.inv(matrix)[1:]
            self.weights[corners] += area / 3
            self.stiffness[np.ix_(corners, corners)] += area * gradients.T @ gradients
        for a, b in (edge for edge in edges if edge[::-1] not in edges):
            name = {0: "left", 2: "right"}.get(POINTS[a, 0] + POINTS[b, 0], "all")
            self.parts[name][[a, b]] += np.linalg.norm(POINTS[a] - POINTS[b]) / 2

    def interpolation(self, at):
        for corners in map(list, TRIANGLES):
            shares = np.linalg.solve(np.vstack([np.ones(3), POINTS[corners].T]), [1, *at])
            if shares.min() >= 0:
                return shares @ np.eye(len(POINTS))[corners]
        raise ValueError(at)


class DenseControl:
    """`boundary` and `data` are the tables of a model file. With `steps` the problem has time."""

    def __init__(self, grid, diffusion, boundary, data):
        self.grid, self.diffusion, self.boundary, self.data = grid, diffusion, boundary, data
        self.opti, self.cost, self.in_time = casadi.Opti(), 0, "steps" in data
        self.steps = data.get("steps", 1)
        self.tau = data.get("horizon", 1) / self.steps
        self.theta = 0.5 if data.get("scheme") == "crank-nicolson" else 1
        held = [name for name, part in boundary.items() if "value" in part]
        self.value = boundary[held[0]]["value"] if held else 0  # All Dirichlet parts share one.
        self.fixed = self._weights_of(held) > 0
        self.unknown = np.flatnonzero(~self.fixed).tolist()
        self.acting = grid.weights * ~self.fixed * self._field(data.get("region", 1))
        if "control_on" in data:
            self.acting = self._weights_of(data["control_on"])
        self.nodes = np.flatnonzero(self.acting)
        self.spread = np.eye(len(grid.points))[:, self.nodes]
        self.steered = 1.0 * (self._weights_of(set(held) & {*data.get("control_on", ())}) > 0)
        self.w = np.ones(len(data["actuators"])) if "actuators" in data else self.acting[self.nodes]
        self.u = self.opti.variable(len(self.w), self.steps)
        self.y = self.opti.variable(len(grid.points), self.steps)
        state = np.where(self.fixed, self._field(self.value), self._field(data.get("initial", 0)))
        for k in range(self.steps):
            self._add_step(k, state)
            state = self.y[:, k]
        if "final_target" in data:
            end = self.steps * self.tau
            weights = grid.weights * self._field(data.get("final_observed", 1), end)
            self.cost += (
                casadi.dot(weights, (state - self._field(data["final_target"], end)) ** 2) / 2
            )
        if "group_sparsity" in data:
            self._add_groups(**data["group_sparsity"])

    def solve(self, without_control=False):
        """The objective, and the state on the unknown nodes."""
        if without_control:
            self.opti.subject_to(casadi.vec(self.u) == 0)
        self.opti.minimize(self.cost)
        options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "bound_relax_factor": 0}
        self.opti.solver("ipopt", {"print_time": False, "expand": True}, options)
        found = self.opti.solve()
        return found.value(self.cost), found.value(self.y[self.unknown, :])

    def _add_step(self, k, before):
        grid, data, u, y = self.grid, self.data, self.u[:, k], self.y[:, k]
        t, end = (k + self.theta) * self.tau, (k + 1) * self.tau
        mean = self.theta * y + (1 - self.theta) * before
        shapes = self.spread
        if "actuators" in data:
            shapes = np.column_stack([self._field(b, t) for b in data["actuators"]])
        on_nodes = shapes @ u
        rows = self.diffusion * grid.stiffness @ mean
        rows += grid.weights * self._field(data.get("nonlinearity", 0), t, mean)
        rows -= grid.weights * self._field(data.get("source", 0), t)
        rows += self.acting * on_nodes * (mean if data.get("bilinear") else -1)
        if self.in_time:
            rows += grid.weights * self._field(data.get("capacity", 1)) * (y - before) / self.tau
        for name, part in self.boundary.items():
            law = part.get("transfer", 0) * mean + self._field(part.get("nonlinearity", 0), t, mean)
            rows += grid.parts[name] * (law - self._field(part.get("flux", 0), t))
        self.opti.subject_to(rows[self.unknown] == 0)
        if fixed := np.flatnonzero(self.fixed).tolist():
            given = self._field(self.value, end) + self.steered * on_nodes
            self.opti.subject_to((y - given)[fixed] == 0)
        if "state_upper" in data:
            self.opti.subject_to(y[self.unknown] <= data["state_upper"])
        if mixed := data.get("mixed"):
            self.opti.subject_to((y + mixed["factor"] * on_nodes)[self.unknown] <= mixed["upper"])
        self.cost += self.tau * (self._tracking(mean, t) + self._control_cost(u, t))

    def _tracking(self, state, t):
        grid, data, cost = self.grid, self.data, 0
        if "target" in data:
            weights = (
                self._weights_of(data["observed_on"]) if "observed_on" in data else grid.weights
            )
            weights = weights * self._field(data.get("observed", 1), t)
            cost += casadi.dot(weights, (state - self._field(data["target"], t)) ** 2) / 2
        for sensor in data.get("sensors", ()):
            value = casadi.dot(grid.interpolation(sensor["at"]), state)
            cost += sensor["weight"] / 2 * (value - self._field(sensor["target"], t)[0]) ** 2
        return cost

    def _control_cost(self, u, t):
        data, opti, w = self.data, self.opti, self.w
        if "lower" in data:
            lower, upper = (self._for_control(data[key], t) for key in ("lower", "upper"))
            opti.subject_to(opti.bounded(lower, u, upper))
        centre = self._for_control(data.get("control_target", 0), t)
        cost = data["alpha"] / 2 * casadi.dot(w, (u - centre) ** 2)
        if "smoothing" in data:
            laplacian = self.spread.T @ self.grid.stiffness @ self.spread
            cost += data["smoothing"] / 2 * casadi.dot(u, laplacian @ u)
        if "beta" in data:
            cost += data["beta"] * casadi.dot(w, self._above([u, -u]))
        if multibang := data.get("multibang"):
            levels = multibang["levels"]
            opti.subject_to(opti.bounded(levels[0], u, levels[-1]))
            chords = [((a + b) * u - a * b) / 2 for a, b in pairwise(levels)]
            cost += multibang["weight"] * casadi.dot(w, self._above(chords))
        return cost

    def _add_groups(self, weight, over):
        """A norm |v| is the least value of (|v|²/s + s)/2 over s > 0."""
        if over == "time":
            factors, squares = self.w, self.tau * casadi.sum2(self.u**2)
        else:
            factors, squares = np.full(self.steps, self.tau), (self.u**2).T @ self.w
        logarithm = self.opti.variable(len(factors))
        self.opti.subject_to(logarithm >= -18)
        s = casadi.exp(logarithm)
        self.cost += weight * casadi.dot(factors, squares / s + s) / 2

    def _above(self, pieces):
        largest = self.opti.variable(len(self.w))
        for piece in pieces:
            self.opti.subject_to(largest >= piece)
        return largest

    def _for_control(self, given, t):
        if isinstance(given, list):
            return np.array([self._field(each, t)[0] for each in given])
        values = self._field(given, t)
        return values[0] * self.w if "actuators" in self.data else values[self.nodes]

    def _weights_of(self, names):
        return sum((self.grid.parts[name] for name in names), 0 * self.grid.weights)

    def _field(self, formula, t=0.0, state=None):
        names = dict(zip("xyz", self.grid.points.T, strict=False)) | {"t": t, "s": state}
        return eval(str(formula), {"sin": np.sin}, names) * np.ones(len(self.grid.points))
