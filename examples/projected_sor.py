"""Your own solver for a built-in problem: projected over-relaxation on the torsion model.

Run it with: ssncompare run projected_sor.py --solvers sor,ssn-nested,casadi
"""

import numpy as np

import ssncompare


def sor(problem):
    matrix, load = problem.operator.stiffness, problem.operator.weights * problem.load
    relaxation = 2 / (1 + np.sin(np.pi * problem.h)) / matrix.diagonal()
    # On the five-point grid, nodes of one colour of the chessboard do not touch each other.
    cells = np.rint(problem.space.points[problem.space.interior] / problem.h)
    red, u = cells.sum(axis=1) % 2 == 0, np.zeros(problem.unknowns)
    for sweep in range(1, 5000):
        for colour in (red, ~red):
            relaxed = u + relaxation * (load - matrix @ u)
            u = np.where(colour, np.clip(relaxed, problem.lower, problem.upper), u)
        if problem.residual({"state": u}) < 1e-8:
            return ssncompare.Result({"state": u}, sweep)
    return ssncompare.Result({"state": u}, sweep, ssncompare.Status.MAX_ITERATIONS)


model = ssncompare.Model("torsion", sizes=[16, 32, 64], solvers={"sor": sor})
