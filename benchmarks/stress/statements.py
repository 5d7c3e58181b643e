"""Random `Energy` and `Control` statements with random terms, which always have a solution.

Every constraint is drawn around a reference point, and every weight around the size at which its
term begins to matter. The same statement can be written in any units.
"""

from dataclasses import dataclass
from typing import Any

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


def drawn_statement(seed: str, *, plain_units: bool = False) -> tuple[str, Energy | Control]:
    """A description, and the statement. In other units, its answer differs by a factor."""
    random = np.random.default_rng(list(seed.encode()))
    units = 10 ** random.uniform([-6, -8, -6], [6, 11, 6]) if random.random() < 0.6 else np.ones(3)
    draw = _energy if random.random() < 0.4 else _control
    return draw(random, *(np.ones(3) if plain_units else units))


def _discretisation(random: np.random.Generator, kind: str, n: int) -> Discretisation:
    axis = np.linspace(0, 1, n + 1) ** random.choice([1, 1, 1.7])
    mesh = skfem.MeshTri.init_tensor(axis, np.linspace(0, 1, n + 1))
    element = skfem.ElementTriP2() if kind == "P2" else skfem.ElementTriP1()
    if kind == "1D":
        mesh, element = skfem.MeshLine(np.linspace(0, 1, n * n + 1) ** 1.2), skfem.ElementLineP1()
    element = skfem.ElementVector(element) if kind == "elasticity" else element
    basis, jump = skfem.Basis(mesh, element), 10 ** random.choice([0, 0, 1, 3, -3.0])

    def form(u: Any, v: Any, w: Any) -> Any:
        if kind == "elasticity":
            return 2 * ddot(sym_grad(u), sym_grad(v)) + 3 * div(u) * div(v)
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


def _energy(
    random: np.random.Generator, size: float, energy: float, _: float
) -> tuple[str, Energy]:
    kind = str(random.choice(["1D", "P1", "P1", "P2", "elasticity"]))
    space = _discretisation(random, kind, int(random.integers(3, 7 if kind == "P2" else 11)))
    shape = space.smooth[0] + random.normal() + (space.smooth[1] > 0.3) * random.normal()
    load = space.mass @ shape * (random.random() > 0.05)
    x = splu(sparse.csc_array(space.stiffness)).solve(space.mass @ shape)
    reference = x * random.choice([0, 0, 0.3, -0.2])
    terms, names = [], [kind]
    for _ in range(random.choice([0, 1, 1, 1, 2, 2, 2, 3, 4])):
        name, matrix, groups = _expression(random, len(x), space)
        of = None if matrix is None else matrix / size
        unit = 1.0 if matrix is not None else size
        values = [unit * (each if matrix is None else matrix @ each) for each in (x, reference)]
        terms.append(_term(random, *values, energy * x @ (space.stiffness @ x), groups, of))
        names.append(f"{type(terms[-1]).__name__} of {name}")
    hessian, load = energy / size**2 * space.stiffness, energy / size * load
    return ", ".join(names), Energy(hessian, load, terms, weights=space.mass)


def _control(
    random: np.random.Generator, size: float, energy: float, height: float
) -> tuple[str, Control]:
    kind = str(random.choice(["1D", "P1", "P1", "P2", "elasticity"]))
    steps = int(random.choice([0, 0, 0, 3, 6]))
    space = _discretisation(
        random, kind, int(random.integers(3, 6 if steps or kind == "P2" else 9))
    )
    operator, mass, states = space.stiffness, space.mass, len(space.free)
    if random.random() < 0.3:
        operator = operator + 3 * (sparse.triu(mass, 1) - sparse.tril(mass, -1)) * states**0.5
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
    solve = splu(sparse.csc_array(operator + mass * steps)).solve
    u = np.sin(3 * np.arange(control.shape[1]) / control.shape[1] + random.normal()) + 0.3
    y = solve(control @ u)
    gain = y @ (tracking @ y) / (u @ (weights @ u))
    alpha = gain * random.choice([1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 0])
    target = y + np.abs(y).max() * random.choice([0, 0.2, 1]) * np.sign(space.smooth[0])
    target = np.outer(np.cos(np.arange(steps)), target) if steps else target
    terms, names = (
        [],
        [
            kind,
            actuation,
            f"alpha {alpha / gain:g}",
            *["in time"] * bool(steps),
            *["partly observed"] * partial,
        ],
    )
    if not alpha:
        terms.append(Bounds(-1.5 * size, 0.9 * size))
    for _ in range(random.choice([0, 1, 1, 1, 2, 2, 2, 3])):
        field = str(random.choice(["control", "control", "state", "mixed"]))
        own = field == "control" or (field == "mixed" and len(u) != states)
        name, matrix, groups = _expression(random, len(u if own else y), None if own else space)
        field, typical, unit = ("control", u, size) if own else (field, y, height)
        if field == "mixed":
            factor = 0.05 * np.abs(y).max()
            of: Any = {"state": 1 / height, "control": factor / size}
            name, typical, groups = "sum", y + factor * u, np.arange(states) // 2
        elif matrix is None:
            of, typical = field, unit * typical
        else:
            of, typical = {field: matrix / unit}, matrix @ typical
        cost = energy * y @ (tracking @ y) * random.choice([1, 0.1])
        terms.append(_term(random, typical, 0 * typical, cost, groups, of))
        names.append(f"{type(terms[-1]).__name__} of {field} {name}")
    rows = 10 ** random.uniform(-3, 3) * energy / height
    in_time = {"mass": rows / height * mass, "steps": steps} if steps else {}
    return ", ".join(names), Control(
        operator=rows / height * operator,
        control=rows / size * control,
        target=height * target,
        tracking=energy / height**2 * tracking,
        alpha=energy / size**2 * alpha,
        weights=weights,
        terms=terms,
        **in_time,
    )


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
) -> Any:
    """`typical` is v without terms, `reference` a feasible v, and `energy` what is at stake."""
    kind, share = random.choice(4), random.choice([0.1, 0.3, 0.6, 0.9, 1.5])
    lengths, least = (np.sqrt(np.bincount(groups, each**2)) for each in (typical, reference))
    count = len(typical) if kind < 2 else len(lengths)
    # Some data are constant, and some jump between zero and their full size.
    pattern = random.choice([0, 1, 1, 1, 2.0], count) if random.random() < 0.3 else np.ones(count)
    if kind == 0:
        room = share * np.abs(typical).max() * np.maximum(pattern, 0.05)
        lower, upper = reference - room * random.choice([0.1, 1]), reference + room
        sides = [
            (lower, upper),
            (lower, None),
            (None, upper),
            (lower, np.where(pattern > 1, np.inf, upper)),
        ]
        return Bounds(*sides[random.choice(4)], of=of)
    if kind == 1:
        return L1(share / 2 * energy / np.abs(typical).sum() * pattern, of=of)
    if kind == 2:
        return GroupNorm(share / 2 * energy / lengths.sum() * pattern, groups, of=of)
    return Ball(least + share * lengths.max() * np.maximum(pattern, 0.05), groups, of=of)
