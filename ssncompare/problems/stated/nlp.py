"""The IPOPT side of a user's statement."""

from ssncompare.nlp.program import Program, in_both_languages
from ssncompare.nlp.statements import ControlProgram, EnergyProgram, StatementProgram
from ssncompare.problems.stated.problem import StatedProblem
from ssncompare.statement.energy import EnergyStatement


def program(problem: StatedProblem) -> Program:
    stated: StatementProgram
    if isinstance(statement := problem.statement, EnergyStatement):
        stated = EnergyProgram(statement)
    else:
        stated = ControlProgram(statement)
    stated.program.fields = lambda optimum: problem.from_statement(stated.fields(optimum))
    return stated.program


casadi_nlp, pyomo_nlp = in_both_languages(program)
