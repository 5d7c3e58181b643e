"""Random combinations of all keys of both control problems, against a separate dense model."""

import random

import numpy as np
import pytest
from dense_control import POINTS, TRIANGLES, Box, DenseControl, Mesh
from support import solved

GRIDS = ((1, 5), (2, 3), (3, 2), ("mesh", 1))


def draw(seed):
    """The dimension or "mesh", n, and the tables [boundary] and [data]."""
    dice, (shape, n), in_time = random.Random(seed), GRIDS[seed % 4], seed % 3 > 0
    dimension = 2 if shape == "mesh" else shape
    t, last = "t" if in_time else "0.4", "xyz"[dimension - 1]

    def chance(probability):
        return dice.random() < probability

    def some(probability, **keys):
        return {key: value for key, value in keys.items() if chance(probability)}

    def part():
        if chance(0.35):
            return {"value": f"0.3*x - 0.2*{t}*{last} + 0.1"}
        natural = {"transfer": dice.choice([0.5, 2]), "flux": f"{last} - {t}"}
        return natural | some(0.15, nonlinearity="(1 + x)*s*s*s/4")

    boundary = {name: part() for name in ("left", "right", "all")[: 2 + (dimension > 1)]}
    data = {"alpha": dice.choice([0.1, 0.01]), "source": f"2*sin(4*x + {t}) + 1"}
    data |= some(0.25, beta=0.02, nonlinearity=f"(1 + {last} + {t})*s*s*s/3", bilinear=True)
    data |= some(0.2, multibang={"weight": 0.03, "levels": [-1, 0, 0.5, 3]})
    if chance(0.4):
        data["control_on"] = dice.sample(["left", "right"], dice.choice([1, 2]))
    elif chance(0.3):
        data["region"] = "x < 0.69"
    dirichlet = any("value" in boundary[name] for name in data.get("control_on", ()))
    if dirichlet:
        data.pop("bilinear", None)
    if not dirichlet and chance(0.35):
        data["actuators"] = [f"1 + x*{t}", f"{last} - 0.27"]
        data |= {"lower": [-0.5, f"-1 - {t}"], "upper": 1.5} if chance(0.6) else {}
        data |= some(0.3, control_target=[0.3, f"-{t}"])
    else:
        data |= {"lower": f"-0.5 - x*{t}", "upper": 1.5} if chance(0.6) else {}
        data |= some(0.3, control_target=f"x - {t}", smoothing=0.01)
    if "bilinear" in data:  # A control that is not negative keeps the operator definite.
        data |= {"lower": 0, "upper": 2}
    if "smoothing" in data and "control_target" not in data and chance(0.6):
        data["alpha"] = 0
    if chance(0.4):
        places = ([0.93, 0.4, 0.6], [0.45, 0.55, 0.3])
        data["sensors"] = [
            {"at": at[:dimension], "target": f"{j} - {t}", "weight": j / 2}
            for j, at in enumerate(places, 1)
        ]
    if in_time:
        data |= {"steps": dice.choice([1, 2, 3]), "horizon": 0.7}
        data |= some(0.5, initial="x*(1 - x) - 0.2", capacity="1 + x", final_target=f"1 - {last}")
        data |= some(0.5 * ("final_target" in data), final_observed="x > 0.35")
        data |= some(0.5 * (not dirichlet), scheme="crank-nicolson")
        data |= some(0.3, group_sparsity={"weight": 0.03, "over": dice.choice(["time", "space"])})
    if not data.keys() & {"sensors", "final_target"} or chance(0.6):
        data |= {"target": f"2*sin(5*x - 2*{t}) + {last}"} | some(0.3, observed=f"1 + x*{t}")
        data |= some(0.3 * ("value" not in boundary["right"]), observed_on=["right"])
    bound = dice.choice(["state_upper", "mixed", None, None, None])
    if bound == "mixed" and data.keys() & {"control_on", "actuators"}:
        bound = None
    return shape, n, boundary, data, bound


@pytest.mark.parametrize("seed", range(24))
def test_the_objective_is_that_of_a_separate_dense_model(seed, tmp_path):
    shape, n, boundary, data, bound = draw(seed)
    grid = Mesh() if shape == "mesh" else Box(shape, n)
    if bound:  # The control 0 meets it.
        free = {key: data[key] for key in data.keys() - {"lower", "upper", "group_sparsity"}}
        _, state = DenseControl(grid, 0.7, boundary, free).solve(without_control=True)
        upper = float(np.max(state)) + 0.02
        data[bound] = {"factor": 0.05, "upper": upper} if bound == "mixed" else upper
    expected, _ = DenseControl(grid, 0.7, boundary, data).solve()

    problem = "parabolic-control" if "steps" in data else "elliptic-control"
    (path := tmp_path / "model.toml").write_text(f'problem = "{problem}"\nsizes = [{n}]\n')
    settings = {"operator.diffusion": 0.7} | {f"data.{key}": value for key, value in data.items()}
    if shape == "mesh":
        lines = [f"v {x} {y} 0" for x, y in POINTS]
        lines += [f"f {a + 1} {b + 1} {c + 1}" for a, b, c in TRIANGLES]
        (tmp_path / "square.obj").write_text("\n".join(lines) + "\n")
        settings |= {"domain.shape": "file", "domain.path": "square.obj"}
        boundary["left"]["where"], boundary["right"]["where"] = "x < 0.01", "x > 0.99"
    else:
        settings["domain.bounds"] = [[0, 1]] * shape
    settings |= {f"boundary.{name}": part for name, part in boundary.items()}
    for solver in ("ssn", "pyomo" if seed % 5 == 0 else "casadi"):
        assert solved(path, n, solver, settings).objective == pytest.approx(expected, rel=2e-6)
