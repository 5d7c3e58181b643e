"""The stopping test for a convex subproblem of SQP, whose answer nobody sees."""

import numpy as np

from ssncompare.arrays import Fields
from ssncompare.judge.control import ControlJudge
from ssncompare.judge.reachable import Reachable
from ssncompare.space.scale import FLOOR, ratio, working_scale
from ssncompare.statement.control import ControlStatement


class SubproblemTest:
    def __init__(self, statement: ControlStatement, *, of_control: bool) -> None:
        self._judge = ControlJudge(statement, of_control=of_control)
        self._reachable = Reachable(statement)

    def worst(self, fields: Fields, enough: float) -> float:
        """A tenth of the relative error bound, as in a problem's residual."""
        statement, tracking = self._judge.statement, self._judge.statement.tracking
        if self._judge.of_control:
            scale = working_scale(fields["control"], statement.weights.diagonal())
            scale = max(scale, FLOOR * statement.sizes.control)
        else:
            scale = working_scale(
                tracking.observation @ fields["state"], tracking.weights.diagonal()
            )
        best = np.inf
        for certificate in self._judge.certificates(fields):
            if (best := min(best, ratio(certificate.radius, 10 * scale))) <= enough:
                break
        return best

    def infeasibility(self, fields: Fields) -> str | None:
        """It speaks only once the violation outweighs the objective."""
        reachable, objective = self._reachable, self._judge.statement.objective(fields)
        if not reachable.indices or reachable.violation_cost(fields) <= 1e4 * abs(objective):
            return None
        return reachable.excluded_by(reachable.multiplier(fields))
