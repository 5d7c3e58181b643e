"""Random `Energy` and `Control` statements with random terms, which always have a solution.

Every constraint is drawn around a reference point, and every weight around the size at which its
term begins to matter. The same statement can be written in any units.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import skfem
from scipy import sparse
from scipy.sparse.linalg import splu
from skfem.helpers import ddot, div, dot, grad, sym_grad

from ssncompare import L1, Ball, Bounds, Control, Energy, GroupNorm
from ssncompare.arrays import Array, Sparse


@dataclass
class Discretisation:
    kind: str
    stiffness: Sparse
    mass: Sparse
    gradient: Sparse
    """Its rows are the components, one after another."""
    components: int
    smooth: Array
    """A few smooth functions, as rows."""
    basis: Any
    free: Array


class Units(NamedTuple):
    """The factors by which a statement's numbers exceed those in plain units."""

    field: float = 1.0
    """Of x, or of the control."""
    energy: float = 1.0
    state: float = 1.0


class Drawn(NamedTuple):
    kind: str
    statement: Energy | Control
    units: Units


def drawn_statement(seed: str, *, plain_units: bool = False) -> Drawn:
    random = np.random.default_rng(list(seed.encode()))
    factors = 10 ** random.uniform([-6, -8, -6], [6, 11, 6])
    units = Units(*factors) if random.random() < 0.6 and not plain_units else Units()
    draw = _energy if random.random() < 0.4 else _control
    return Drawn(*draw(random, units), units)


def _discretisation(random: np.random.Generator, kind: str, n: int) -> Discretisation:
    axis = np.linspace(0, 1, n + 1) ** random.choice([1, 1, 1.7])
    mesh = skfem.MeshTri.init_tensor(axis, np.linspace(0, 1, n + 1))
    element = skfem.ElementTriP2() if kind in ("P2", "Stokes") else skfem.ElementTriP1()
    if kind == "1D":
        mesh, element = skfem.MeshLine(np.linspace(0, 1, n * n + 1) ** 1.2), skfem.ElementLineP1()
    element = skfem.ElementVector(element) if kind in ("elasticity", "Stokes") else element
    basis, jump = skfem.Basis(mesh, element), 10 ** random.choice([0, 0, 1, 3, -3.0])

    def form(u: Any, v: Any, w: Any) -> Any:
        if kind == "elasticity":
            return 2 * ddot(sym_grad(u), sym_grad(v)) + 3 * div(u) * div(v)
        if kind == "Stokes":
            return ddot(grad(u), grad(v))
        return np.where(w.x[0] > 0.5, jump, 1) * dot(grad(u), grad(v))

    clamped = basis.get_dofs() if random.random() < 0.6 else basis.get_dofs(lambda x: x[0] == 0)
    free = basis.complement_dofs(clamped)
    stiffness = skfem.BilinearForm(form).assemble(basis)[free][:, free]
    mass = skfem.BilinearForm(_product).assemble(basis)[free][:, free]
    slopes = np.array(
        [shape[0].grad.mean(axis=-1).reshape(-1, mesh.nelements) for shape in basis.basis]
    )
    rows = np.broadcast_to(np.arange(slopes[0].size).reshape(slopes[0].shape), slopes.shape)
    columns = np.broadcast_to(basis.element_dofs[:, None], slopes.shape)
    gradient = sparse.csr_array((slopes.ravel(), (rows.ravel(), columns.ravel())))[:, free]
    waves = random.uniform(-6, 6, (3, mesh.dim())) @ basis.doflocs[:, free]
    smooth = np.sin(waves + random.uniform(0, 6, (3, 1)))
    return Discretisation(kind, stiffness, mass, gradient, slopes.shape[1], smooth, basis, free)


def _product(u: Any, v: Any, _: Any) -> Any:
    return dot(u, v) if np.ndim(u) == 3 else u * v


def _energy(random: np.random.Generator, units: Units) -> tuple[str, Energy]:
    kind = str(random.choice(["1D", "P1", "P1", "P2", "elasticity"]))
    space = _discretisation(random, kind, int(random.integers(3, 7 if kind == "P2" else 11)))
    shape = space.smooth[0] + random.normal() + (space.smooth[1] > 0.3) * random.normal()
    x = splu(sparse.csc_array(space.stiffness)).solve(space.mass @ shape)
    offset = _offset(random)
    level = np.full(len(x), offset * np.abs(x).max())
    load = space.mass @ shape * (random.random() > 0.05) + space.stiffness @ level
    reference = level + x * random.choice([0, 0, 0.3, -0.2])
    terms, names = [], [kind, *[f"offset {offset:g}"] * bool(offset)]
    for _ in range(random.choice([0, 1, 1, 1, 2, 2, 2, 3, 4])):
        name, matrix, groups = _expression(random, len(x), space)
        of = None if matrix is None else matrix / units.field
        values = [units.field * v if matrix is None else matrix @ v for v in (x, reference)]
        energy = units.energy * x @ (space.stiffness @ x)
        term, label = _term(random, *values, energy, groups, of)
        terms.append(term)
        names.append(f"{label} of {name}")
    hessian = units.energy / units.field**2 * space.stiffness
    load = units.energy / units.field * load
    return ", ".join(names), Energy(hessian, load, terms, weights=space.mass)


def _offset(random: np.random.Generator) -> float:
    """The level of the solution, in units of its variation."""
    return float(random.choice([3, -30, 300])) if random.random() < 0.15 else 0.0


@dataclass
class Plant:
    """mass y′ + operator y = load + control u in plain units, and what the objective sees of it.

    The states of Stokes flow end with the pressure, which no matrix but the operator touches.
    """

    space: Discretisation
    operator: Sparse
    mass: Sparse
    control: Sparse
    weights: Sparse
    tracking: Sparse
    names: list[str]


def _plant(random: np.random.Generator, steps: int) -> Plant:
    kind = str(random.choice(["1D", "P1", "P1", "P2", "elasticity", "Stokes"]))
    largest = 5 if kind == "Stokes" else 6 if steps or kind == "P2" else 9
    space = _discretisation(random, kind, int(random.integers(3, largest)))
    operator, mass = space.stiffness, space.mass
    if random.random() < 0.3:
        skew = sparse.triu(mass, 1) - sparse.tril(mass, -1)
        operator = operator + 3 * skew * len(space.free) ** 0.5
    actuation = str(random.choice(["lumped", "lumped", "consistent", "part", "actuators"]))
    weights = mass if actuation == "consistent" else sparse.diags_array(mass.diagonal() * 2)
    control = sparse.csc_array(mass)
    if actuation == "part":
        inside = np.flatnonzero(space.smooth[1] >= np.median(space.smooth[1]))
        control, weights = control[:, inside], sparse.diags_array(weights.diagonal()[inside])
    if actuation == "actuators":
        control, weights = sparse.csc_array(mass @ space.smooth.T), sparse.eye_array(3)
    tracking = mass if random.random() < 0.5 else sparse.diags_array(mass.diagonal())
    if partial := random.random() < 0.25:
        seen = sparse.diags_array(1.0 * (space.smooth[2] >= np.median(space.smooth[2])))
        tracking = seen @ tracking @ seen
    if kind == "Stokes":
        pressure = space.basis.with_element(skfem.ElementTriP1())
        form = skfem.BilinearForm(lambda u, q, _: div(u) * q)
        divergence = form.assemble(space.basis, pressure)[1:, space.free]
        operator = sparse.block_array([[operator, -divergence.T], [-divergence, None]])
    padded = sparse.eye_array(operator.shape[0], len(space.free))
    mass, tracking = (padded @ each @ padded.T for each in (mass, tracking))
    names = [kind, actuation, *["in time"] * bool(steps), *["partly observed"] * partial]
    return Plant(space, operator, mass, padded @ control, weights, tracking, names)


def _control(random: np.random.Generator, units: Units) -> tuple[str, Control]:
    steps = int(random.choice([0, 0, 0, 3, 6]))
    plant, (size, energy, height) = _plant(random, steps), units
    states, controls = plant.control.shape
    solve = splu(sparse.csc_array(plant.operator + plant.mass * steps)).solve
    u = np.sin(3 * np.arange(controls) / controls + random.normal()) + 0.3
    y = solve(plant.control @ u)
    gain = y @ (plant.tracking @ y) / (u @ (plant.weights @ u))
    alpha = gain * random.choice([1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 0])
    free = len(plant.space.free)
    smooth = np.abs(y[:free]).max() * np.pad(plant.space.smooth, [(0, 0), (0, states - free)])
    amplitude, offset, loaded = np.abs(y[:free]).max(), _offset(random), random.random() < 0.3
    level = offset * amplitude * (np.arange(states) < free)
    course = np.cos(np.arange(steps or 1))[:, None]
    load = plant.operator @ level + loaded * course[::-1] * (plant.operator @ smooth[1])
    initial, uncontrolled = level + loaded * smooth[2], []
    for row in load:
        previous = uncontrolled[-1] if uncontrolled else initial
        uncontrolled.append(solve(row + steps * plant.mass @ previous))
    target = level + course * (y + amplitude * random.choice([0, 0.2, 1]) * np.sign(smooth[0]))
    names = [*plant.names, f"alpha {alpha / gain:g}", *["loaded"] * loaded]
    names += [f"offset {offset:g}"] * bool(offset)
    terms = [] if alpha else [Bounds(-1.5 * size, 0.9 * size)]
    for _ in range(random.choice([0, 1, 1, 1, 2, 2, 2, 3])):
        cost = energy * y @ (plant.tracking @ y) * random.choice([1, 0.1])
        term, name = _term_of_control(random, plant, units, (u, y, np.array(uncontrolled)), cost)
        terms.append(term)
        names.append(name)
    rows = 10 ** random.uniform(-3, 3) * energy / height
    in_time = {"mass": rows / height * plant.mass, "steps": steps, "initial": height * initial}
    return ", ".join(names), Control(
        operator=rows / height * plant.operator,
        control=rows / size * plant.control,
        load=rows * load,
        target=height * target,
        tracking=energy / height**2 * plant.tracking,
        alpha=energy / size**2 * alpha,
        weights=plant.weights,
        terms=terms,
        **(in_time if steps else {}),
    )


def _term_of_control(
    random: np.random.Generator,
    plant: Plant,
    units: Units,
    fields: tuple[Array, Array, Array],
    cost: float,
) -> tuple[Any, str]:
    """`fields` are a typical control, its effect, and the state of no control at each step."""
    (u, y, uncontrolled), free = fields, len(plant.space.free)
    field = str(random.choice(["control", "control", "state", "mixed"]))
    leading = sparse.eye_array(free, len(y), format="csr")
    of: Any
    if field == "mixed" and len(u) == free:
        factor = 0.05 * np.abs(y[:free]).max()
        of = {"state": leading / units.state, "control": factor / units.field}
        name, groups = "sum", np.arange(free) // 2
        typical, reference = y[:free] + factor * u, uncontrolled[:, :free]
    else:
        if field == "state":
            name, matrix, groups = _expression(random, free, plant.space)
            typical, reference, unit = y, uncontrolled, units.state
            if free < len(y):
                matrix = leading if matrix is None else matrix @ leading
        else:
            name, matrix, groups = _expression(random, len(u), None)
            field, typical, reference, unit = "control", u, 0 * u, units.field
        if matrix is None:
            of, typical, reference = field, unit * typical, unit * reference
        else:
            of, typical, reference = {field: matrix / unit}, matrix @ typical, reference @ matrix.T
    term, label = _term(random, typical, reference, cost, groups, of)
    return term, f"{label} of {field} {name}"


def _expression(
    random: np.random.Generator, size: int, space: Discretisation | None
) -> tuple[str, Sparse | None, Array]:
    """A name, a matrix or None for the field itself, and groups for its rows."""
    kinds = ["itself", "itself", "itself", "subset", "differences", "mean", "gradient"]
    kind, identity = (
        str(random.choice(kinds[: 7 if space else 6])),
        sparse.eye_array(size, format="csr"),
    )
    if kind == "gradient" and space:
        cells = space.gradient.shape[0] // space.components
        return kind, space.gradient, np.tile(np.arange(cells), space.components)
    matrix = None
    if kind == "subset":
        chosen = random.permutation(size)[: 1 + size // 2]
        matrix = sparse.diags_array(random.choice([-2, 0.5, 1], len(chosen))) @ identity[chosen]
    if kind == "differences":
        matrix = identity[1:] - identity[:-1]
    if kind == "mean":
        matrix = sparse.csr_array(random.uniform(0, 2 / size, (2, size)))
    rows = size if matrix is None else matrix.shape[0]
    return kind, matrix, np.arange(rows) // random.choice([1, 2, 3, 12])


def _term(
    random: np.random.Generator,
    typical: Array,
    reference: Array,
    energy: float,
    groups: Array,
    of: Any,
) -> tuple[Any, str]:
    """`typical` is how far v moves without terms, and `energy` what is at stake. `reference` is a
    feasible v, and may have a row for each step."""
    kind, share = random.choice(4), random.choice([0.1, 0.3, 0.6, 0.9, 1.5])
    lengths = np.sqrt(np.bincount(groups, typical**2))
    count = len(typical) if kind < 2 else len(lengths)
    # Some data are constant, and some jump between zero and their full size.
    pattern = random.choice([0, 1, 1, 1, 2.0], count) if random.random() < 0.3 else np.ones(count)
    pinned = np.isin(np.arange(count), random.choice(count, 1 + count // 20))
    pinned &= random.random() < 0.2
    if kind == 0:
        room = share * np.abs(typical).max() * np.maximum(pattern, 0.05)
        lower, upper = reference - room * random.choice([0.1, 1]), reference + room
        sides = [
            (lower, upper),
            (lower, None),
            (None, upper),
            (lower, np.where(pattern > 1, np.inf, upper)),
        ]
        limits = sides[random.choice(4)]
        if pinned.any():
            limits = np.where(pinned, reference, lower), np.where(pinned, reference, upper)
        return Bounds(*limits, of=of), "Bounds" + " with equalities" * bool(pinned.any())
    if kind == 1:
        return L1(share / 2 * energy / np.abs(typical).sum() * pattern, of=of), "L1"
    if kind == 2:
        return GroupNorm(share / 2 * energy / lengths.sum() * pattern, groups, of=of), "GroupNorm"
    least = np.sqrt([np.bincount(groups, row**2) for row in np.atleast_2d(reference)])
    radius = least + share * lengths.max() * np.maximum(pattern, 0.05)
    radius[:, pinned & ~least.any(axis=0)] = 0
    return Ball(radius, groups, of=of), "Ball" + " with zero radii" * (not radius.all())
