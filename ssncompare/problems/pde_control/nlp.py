"""A control model as a sparse program in the state and the control together."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ssncompare.linalg.operators import Diagonal, Identity, Product, assembled
from ssncompare.nlp.options import NEAR_A_SOLUTION
from ssncompare.nlp.program import Program, Variable, in_both_languages
from ssncompare.nlp.statements import ControlProgram, control_scaling
from ssncompare.problems.pde_control.nonlinearity import Summand
from ssncompare.problems.pde_control.starts import Problem, first_guess, search_from
from ssncompare.statement.nonlinear import NonlinearControl


def program(problem: Problem) -> Program:
    if (nonlinear := problem.translation.nonlinear) is None:
        stated = ControlProgram(problem.statement)
    else:
        stated = _nonlinear_program(problem, nonlinear)
    if problem.guess and problem.guess.near:
        stated.program.options |= NEAR_A_SOLUTION
    stated.program.fields = lambda optimum: problem.from_statement(stated.fields(optimum))
    return stated.program


def _nonlinear_program(problem: Problem, nonlinear: NonlinearControl) -> ControlProgram:
    """The linear part, with the units of the first linearisation, and n(ȳ) and u ȳ in its rows."""
    linear, start, time = nonlinear.linear, first_guess(problem), problem.time
    if nonlinear.bilinear:
        no_source = Product(Diagonal(np.zeros(linear.states)), linear.equation.control)
        linear = replace(linear, equation=replace(linear.equation, control=no_source))
    stated = ControlProgram(linear, control_scaling(problem.statement), start, linear=False)
    nlp, mean = stated.program, _mean(stated, nonlinear, start["state"])
    entries = time.rows(np.arange(linear.states))
    for summand in problem.grid.nonlinearity.summands:
        at = entries[:, summand.unknowns].ravel()
        shape = time.steps, len(summand.weights)
        others = [np.broadcast_to(values, shape).ravel() for values in summand.variables.values()]
        factors, function = time.flat(summand.weights) / time.theta, partial(_value, summand)
        nlp.add_function(stated.rows.at(at), factors, function, mean.at(at), *others)
    if nonlinear.bilinear:
        control = assembled(nonlinear.linear.equation.control).tocoo()
        arguments = stated.control.at(control.col), mean.at(control.row)
        nlp.add_function(
            stated.rows.at(control.row), control.data, lambda _, u, y: u * y, *arguments
        )
    return stated


def _mean(stated: ControlProgram, nonlinear: NonlinearControl, start: Any) -> Variable:
    """ȳ as a variable."""
    if isinstance(nonlinear.averaging, Identity):
        return stated.state
    nlp, state, offset = stated.program, stated.state, nonlinear.offset
    origin, first = nonlinear.mean(np.asarray(state.origin)), nonlinear.mean(start)
    mean = nlp.variable(len(start), state.unit, origin=origin, start=first)
    blocks = {mean: sparse.eye_array(len(start)), state: -assembled(nonlinear.averaging)}
    nlp.constrain(blocks, lower=offset, upper=offset)
    return mean


def _value(summand: Summand, library: Any, state: Any, *others: Any) -> Any:
    value = summand.formula.symbolic(
        library, s=state, **dict(zip(summand.variables, others, strict=True))
    )
    return value if "s" in summand.formula.variables else value + 0 * state


casadi_nlp, pyomo_nlp = in_both_languages(program)
search = partial(search_from, 3.0)
