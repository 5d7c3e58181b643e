"""A fault in the translation to an energy gives two sides that agree, and the judge objects."""

from dataclasses import replace

import pytest
from support import attempt, solved

from ssncompare.problems.nodal_energy import NodalEnergy

MOVING_WALL = {"boundary.top.value": "1 + x"}
SLIDING = {"source": "9 + 5*x", "friction": 0.4}


def larger_load(hessian, load, parts):
    return hessian, 1.01 * load, parts


def flipped_offset(hessian, load, parts):
    return hessian, load, [replace(part, offset=-part.offset) for part in parts]


def heavier_term(hessian, load, parts):
    (part,) = parts
    return hessian, load, [replace(part, term=replace(part.term, weight=1.01 * part.term.weight))]


@pytest.mark.parametrize("solver", ["ssn", "casadi"])
@pytest.mark.parametrize(
    ("model", "settings", "fault"),
    [
        ("torsion", {}, larger_load),
        ("denoising", {}, larger_load),
        ("denoising", {}, heavier_term),
        ("bingham-duct", MOVING_WALL, flipped_offset),
        ("friction", SLIDING, flipped_offset),
        ("friction", {}, heavier_term),
    ],
)
def test_the_objective_exposes_a_wrong_statement(monkeypatch, model, settings, fault, solver):
    solved(model, 8, solver, settings)
    right = NodalEnergy.energy_statement

    def wrong(problem, hessian, load, parts, *others, **named):
        return right(problem, *fault(hessian, load, parts), *others, **named)

    monkeypatch.setattr(NodalEnergy, "energy_statement", wrong)
    run = attempt(model, 8, solver, settings)
    assert run.status == "inaccurate" and "duality gap's own check" in run.message
