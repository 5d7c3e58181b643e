"""Solving in the test's own process, which is quicker than going through the harness."""

from ssncompare.api.study import Study
from ssncompare.study.conclude.agreement import distance
from ssncompare.study.plan.model_file import load_model_file
from ssncompare.study.plan.runs import plan_cases, plan_runs
from ssncompare.study.run.solving import solve_and_judge
from ssncompare.study.store.results import Results, describe_case


def attempt(model, n, solver="ssn", settings=None, engine=None):
    """The judged run, whatever its status. `settings` are those of --set; None removes a key."""
    case = load_model_file(model, settings, [n], [solver])
    return solve_and_judge(case, case.solvers[0], n, engine)


def solved(model, n, solver="ssn", settings=None, engine=None):
    run = attempt(model, n, solver, settings, engine)
    assert run.status == "converged", f"{solver} at n = {n}: {run.status}: {run.message}"
    return run


def distance_between(run, reference):
    return distance(run.answer, reference.answer)


def true_error(judged, reference):
    """The distance of any answer to an accepted one, relative to that one's variation."""
    return (
        judged.problem.compared(judged.result.fields).distance(reference.sample)
        / reference.scale.size
    )


def assert_agree(model, n, solvers=("ssn", "casadi"), settings=None):
    """Every solver converges and agrees with the last one. Returns the runs."""
    runs = [solved(model, n, solver, settings) for solver in solvers]
    for solver, run in zip(solvers[:-1], runs, strict=False):
        gap = distance_between(run, runs[-1])
        assert gap.agrees, f"{solver} and {solvers[-1]} at n = {n}: {gap}"
    return runs


def studied(model, **request):
    """The study that `run` gives for these arguments of `plan_cases`, from this process."""
    cases = plan_cases([model], **request)
    results = Results(map(describe_case, cases))
    for run in plan_runs(cases, None):
        case, solver = run.case, run.solver
        record = solve_and_judge(case, solver, run.n, run.engine).record(with_fields=case.in_python)
        record.row |= {"model": case.name, "parameters": case.label, **case.parameters}
        record.row |= {"solver": solver.name, "side": solver.side, "n": run.n}
        record.row |= {"problem": case.problem, "regularised": solver.regularised}
        results.add(record)
    return Study(results)
