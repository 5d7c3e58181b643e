from ssncompare.nlp.program import in_both_languages
from ssncompare.nlp.statements import EnergyProgram


def program(problem):
    stated = EnergyProgram(problem.statement)
    stated.program.fields = lambda optimum: problem.from_statement(stated.fields(optimum))
    return stated.program


casadi_nlp, pyomo_nlp = in_both_languages(program)
