"""Time-optimal control of seeded random systems: how often does ssn succeed and IPOPT agree?

    python benchmarks/random_time_optimal.py [--count 100] [--n 128] [--first-seed 0]

Exits with 1 unless ssn converges and IPOPT agrees on at least 95 % of the systems.
"""

import argparse
import sys
from collections import Counter
from typing import Any

import numpy as np
from scipy import linalg

from ssncompare.result import Status
from ssncompare.study.conclude.agreement import distance
from ssncompare.study.plan.model_file import load_model_file
from ssncompare.study.run.judge import Judged
from ssncompare.study.run.solving import solve_and_judge

REQUIRED_SHARE = 0.95
AGREED = "ssn converged and IPOPT agrees"


def random_system(seed: int) -> dict[str, Any]:
    """[data] for a stable system with 2 to 4 states and 1 or 2 inputs, whose goal can be reached.

    Gaussian matrices are controllable with probability 1. For even seeds the goal is the origin.
    For odd ones it is where a random control leads, and in general the system cannot stay there.
    """
    rng = np.random.default_rng(seed)
    states, inputs = rng.integers(2, 5), rng.integers(1, 3)
    a, b = rng.normal(size=(states, states)), rng.normal(size=(states, inputs))
    a -= (linalg.eigvals(a).real.max() + rng.uniform(0.1, 1)) * np.eye(states)
    start, goal = rng.normal(size=states), np.zeros(states)
    if seed % 2:
        flow = linalg.expm(
            rng.uniform(0.2, 0.8) * np.r_[np.c_[a, b], np.zeros((inputs, states + inputs))]
        )
        goal = start
        for control in rng.uniform(-1, 1, size=(6, inputs)):
            goal = flow[:states] @ np.r_[goal, control]
    return {"A": a.tolist(), "B": b.tolist(), "start": start.tolist(), "goal": goal.tolist()}


def solve_both(seed: int, n: int) -> list[Judged]:
    """The runs of ssn and casadi."""
    case = load_model_file("damped-oscillator", random_system(seed), [n], ["ssn", "casadi"])
    return [solve_and_judge(case, solver, n) for solver in case.solvers]


def outcome(newton: Judged, ipopt: Judged) -> str:
    if newton.sample is None or ipopt.sample is None:
        return f"ssn: {newton.status}, IPOPT: {ipopt.status}"
    if distance(newton.answer, ipopt.answer).agrees:
        return AGREED
    return (
        f"they disagree, and {'ssn' if newton.objective < ipopt.objective else 'IPOPT'} is earlier"
    )


def main() -> int:
    parser = argparse.ArgumentParser(
        description="Solve random time-optimal problems on both sides."
    )
    parser.add_argument("--count", type=int, default=100, help="how many systems")
    parser.add_argument("--n", type=int, default=128, help="time steps")
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.count < 1 or arguments.n < 4 or arguments.first_seed < 0:
        parser.error("--count must be at least 1, --n at least 4, and --first-seed at least 0")

    outcomes: Counter[str] = Counter()
    steps: dict[str, list[int]] = {"ssn": [], "IPOPT": []}
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.count):
        newton, ipopt = solve_both(seed, arguments.n)
        outcomes[verdict := outcome(newton, ipopt)] += 1
        for counts, run in zip(steps.values(), (newton, ipopt), strict=True):
            if run.status == Status.CONVERGED:
                counts.append(run.result.iterations)
        if verdict != AGREED:
            print(f"seed {seed}: {verdict} (τ = {newton.objective:.8g} and {ipopt.objective:.8g})")

    print(f"{arguments.count} random stable systems, n = {arguments.n}")
    for verdict, count in outcomes.most_common():
        print(f"{count:6}  {verdict}")
    for name, counts in steps.items():
        if counts:
            median = np.median(counts)
            print(f"{name}: {len(counts)} converged; steps: median {median:g}, most {max(counts)}")
    return int(outcomes[AGREED] < REQUIRED_SHARE * arguments.count)


if __name__ == "__main__":
    sys.exit(main())
