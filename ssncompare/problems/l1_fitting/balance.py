"""Choosing α by the model function m(α) = b + d / (t + α): Algorithm 2 of the survey."""

from ssncompare.problems.l1_fitting.problem import L1Fitting

_STARTS, _LEAST = (1e-2, 1e-5), 1e-9
"""In units of ‖K‖² over a typical observation."""
_LARGEST_CHANGE = 10


class NoBalanceError(Exception):
    """The balance equation has no solution that the iteration can reach."""


class AlphaChoice:
    """α: the model's, or one that settles where (σ − 1) ‖Kx − y‖₁ = α/2 ‖x‖²."""

    def __init__(self, problem: L1Fitting, guess: float | None = None) -> None:
        self.open = problem.alpha is None
        self._sigma = problem.data.sigma
        self._limit = problem.l1_norm(problem.observations)
        """b, which the least objective F(α) approaches as α grows."""
        self._unit = problem.kernel.bound**2 / (problem.typical_observation or 1.0)
        self._starts = [start * self._unit for start in _STARTS]
        first = self._starts.pop(0)
        self.alpha = problem.alpha or guess or first

    def update(self, fit: float, penalty: float) -> None:
        """Take the next α from the two terms of F(α). Raises `NoBalanceError`."""
        room = self._limit - self._sigma * fit
        if room > 0 and penalty > 0:
            # m(α⁺) = σ · fit, where m matches F and F′ = penalty / α, solved without cancellation.
            explained = self._limit - fit - penalty
            ratio = 1 + explained / penalty * ((self._sigma - 1) * fit - penalty) / room
            self.alpha *= min(max(ratio, 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
        elif self._starts:
            # Beyond a second, repelling root α grows until x explains nothing. Start again lower.
            self.alpha = self._starts.pop(0)
        else:
            raise NoBalanceError(
                "no α balances misfit and penalty, for the noise outweighs the signal; "
                "bring data.sigma nearer to 1, or give data.alpha a number"
            )
        if self.alpha < _LEAST * self._unit:
            raise NoBalanceError(
                "no α balances misfit and penalty, for there is no noise or the fit absorbs it; "
                "raise data.sigma, or give data.alpha a number"
            )
