"""A membrane under a ceiling, with dry friction on its whole surface."""

from functools import cached_property

import numpy as np

from ssncompare.linalg.invertible import Invertible
from ssncompare.linalg.operators import Identity
from ssncompare.model.fields import FieldValue, Positive
from ssncompare.model.schema import NewtonOptions, Table
from ssncompare.problems.nodal_energy import NodalEnergy
from ssncompare.statement.part import Part
from ssncompare.statement.terms.piecewise import L1, Bounds


class StickyData(Table):
    source: FieldValue
    upper: FieldValue
    beta: Positive


class StickyOptions(NewtonOptions):
    tolerance: Positive = 5e-7


class Sticky(NodalEnergy[StickyData]):
    Data, Options = StickyData, StickyOptions
    tables = ("domain", "operator")
    no_boundary = "the membrane is clamped all around"
    exact_keys = ("state", "objective")
    latex = (r"\min_{u \leq \psi}\ \frac{1}{2}\,a(u,u) - (f,u) + \beta\|u\|_{L^1}",)

    def __init__(self, model, n):
        super().__init__(model, n)
        self.require_energy()
        self.load = self.weights * self.interior_values(self.data.source)
        self.upper = self.interior_values(self.data.upper)

    @cached_property
    def statement(self):
        hessian = Invertible(self.operator.stiffness, lambda: self.operator.solver)
        terms = L1(self.data.beta * self.weights), Bounds(upper=self.upper)
        parts = [Part(term, {"x": Identity(self.unknowns)}) for term in terms]
        return self.energy_statement(hessian, self.load, parts)

    def objective(self, fields):
        u = fields["state"]
        friction = self.data.beta * self.weights @ np.abs(u)
        return float(u @ (self.operator.stiffness @ u / 2 - self.load) + friction)
