"""A model defined in Python: a user's own problem, or their solvers for a built-in one."""

import inspect
import runpy
import sys
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import cloudpickle

from ssncompare.errors import InputError, located, suggestion
from ssncompare.model.fields import Count
from ssncompare.model.schema import Table, validate
from ssncompare.model.text import require_readable
from ssncompare.problems.base import Problem
from ssncompare.problems.plain import PlainProblem
from ssncompare.result import Result
from ssncompare.statement.users import Stated
from ssncompare.study.plan import stated
from ssncompare.study.plan.additions import Additions
from ssncompare.study.plan.case import Case, Solver
from ssncompare.study.plan.model_file import Sizes, load_model_file


@dataclass
class Model:
    """A problem with its sizes and solvers, for `run`, `solve`, or a .py file given to a command.

    `problem(n, **data)` builds what the solvers get. An `Energy` or a `Control` brings its own
    solvers and judge, and a `Problem` is its own judge. Otherwise the first of `nlps` judges.
    `problem` may instead be a catalogue name or a TOML file, whose solvers these then join.
    """

    problem: Callable[..., Any] | str | Path
    _: KW_ONLY
    sizes: Sequence[int] | None = None
    solvers: Mapping[str, Callable[[Any], Result]] = field(default_factory=dict)
    """Hand-coded solvers by name: `solver(problem)` returns a `Result`."""
    nlps: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)
    """NLPs for IPOPT by name: `nlp(problem)` returns a Pyomo or CasADi model."""
    data: Mapping[str, Any] = field(default_factory=dict)
    name: str = ""
    title: str = ""
    weights: Callable[[Any], Mapping[str, Any]] | None = None
    """Without a `Problem`: `weights(problem)` gives some variables' weights or mass matrices."""
    errors: Callable[[Any, Any], Mapping[str, float]] | None = None
    """`errors(problem, fields)` gives distances to a known solution, by name."""
    points: Callable[[Any], Mapping[str, Any]] | None = None
    """`points(problem)` gives coordinates by field name, and perhaps `times`, for pictures."""
    max_size: Mapping[str, int] = field(default_factory=dict)
    """The greatest of `sizes` on which a solver runs, by its name."""
    max_judged_size: int | None = None
    """Beyond this n, the answers of `solvers` are not checked, and have the status `unjudged`."""
    _script: Path | None = field(default=None, repr=False)


class _SizeList(Table):
    sizes: Sizes


def load_user_model(
    model: Model,
    settings: Mapping[str, Any],
    sizes: Sequence[int] | None,
    solvers: Sequence[str] | None,
) -> Case:
    own = {name: Solver(name, "newton", function) for name, function in model.solvers.items()}
    if twice := sorted(own.keys() & model.nlps.keys()):
        raise InputError(f"'{twice[0]}' names both a solver and an NLP")
    own |= {name: Solver(name, "ipopt", function) for name, function in model.nlps.items()}
    for solver in own.values():
        if not callable(solver.function):
            raise InputError(f"the solver '{solver.name}' is not a function")
    sizes = model.sizes if sizes is None else sizes
    if not isinstance(model.problem, str | Path):
        name = model.name or getattr(model.problem, "__name__", "model")
        with located(name):
            return _own_problem(model, name, own, settings, sizes, solvers)
    settings = {**model.data, **settings}
    if solvers is None:
        builtin = load_model_file(model.problem, settings, sizes).solvers
        solvers = [*own, *(solver.name for solver in builtin)]
    case = load_model_file(model.problem, settings, sizes, [own.get(s, s) for s in solvers])
    return replace(
        case,
        name=model.name or case.name,
        title=model.title or case.title,
        in_python=True,
        script=model._script,
    )


def _own_problem(
    model: Model,
    name: str,
    own: Mapping[str, Solver],
    settings: Mapping[str, Any],
    sizes: Sequence[int] | None,
    solvers: Sequence[str] | None,
) -> Case:
    if not callable(model.problem):
        raise InputError("the problem must be a class or function, a catalogue name or a file")
    listed = validate(_SizeList, {} if sizes is None else {"sizes": list(sizes)}).sizes
    data = {**model.data, **{key.removeprefix("data."): value for key, value in settings.items()}}
    options = {key: data.pop(key) for key in list(data) if stated.is_option(key)}
    signature = inspect.signature(model.problem)
    try:
        bound = signature.bind(listed[0], **data)
    except TypeError as error:
        stray = [key for key in data if key not in signature.parameters]
        hint = f"; {suggestion(stray[0], list(signature.parameters)[1:])}" if stray else ""
        raise InputError(f"data: the problem's constructor does not fit: {error}{hint}") from None
    ordered, judge = sorted(set(listed)), next(iter(model.nlps.values()), None)
    build, first = partial(model.problem, **data), None
    if inspect.isclass(model.problem) and issubclass(model.problem, Problem):
        judge = None
    elif first := stated.probed(build, ordered[0], must_build=not own):
        ours = stated.offered_solvers(first, build, ordered)
        own = {**own} | {name: Solver.builtin(name) for name in ours if name not in own}
    solvers = _chosen(own, solvers, stated=first is not None)
    if first and model.weights:
        raise InputError("weights: give them to the Energy or Control, and not to the Model")
    if options and not first:
        raise InputError(f"{min(options)}: only the solvers of an Energy or a Control have options")
    bound.apply_defaults()
    defaults = {
        name: value
        for name, value in list(bound.arguments.items())[1:]
        if signature.parameters[name].default is not inspect.Parameter.empty
    }
    case = Case(
        name=name,
        origin=name,
        title=model.title,
        problem=getattr(model.problem, "__name__", name),
        make_problem=partial(_built, build, judge, model.weights),
        sizes=dict.fromkeys(solvers, ordered),
        solvers=[own[solver] for solver in dict.fromkeys(solvers)],
        description={"sizes": ordered, "data": data},
        definition=defaults | data,
        former_definition=data,
        in_python=True,
        functions=(model.problem, judge, model.weights),
        script=model._script,
    )
    return stated.as_stated(case, first, build, options) if first else case


def _chosen(
    offered: Mapping[str, Solver], names: Sequence[str] | None, *, stated: bool
) -> Sequence[str]:
    if not offered:
        raise InputError(
            "the model has neither solvers nor nlps, and its function builds no Energy or Control"
        )
    for name in (name for name in names or () if name not in offered):
        if stated and name == "ssn-nested":
            raise InputError("solvers: ssn-nested needs a `prolongation` in the Energy or Control")
        raise InputError(f"it has no solver '{name}'; {suggestion(name, offered)}")
    return names or list(offered)


def _built(
    build: Callable[[int], Any],
    judge: Callable[[Any], Any] | None,
    weights: Callable[[Any], Any] | None,
    n: int,
) -> Problem:
    if isinstance(content := build(n), Problem):
        return content
    if isinstance(content, Stated):
        return stated.problem_of(content, n, build)
    if judge is None:
        raise InputError("nothing can judge the answers; give the model an NLP, or build a Problem")
    return PlainProblem(content, n, judge, weights)


class _Limits(Table):
    max_size: dict[str, Count]
    max_judged_size: Count | None


def with_additions(case: Case, model: Model, *, own_sizes: bool, all_solvers: bool) -> Case:
    """`max_size` caps the model's own sizes, and not those that a caller asks for."""
    with located(case.origin):
        for name in ("errors", "points"):
            if (function := getattr(model, name)) is not None and not callable(function):
                raise InputError(f"{name}: expected a function, not {type(function).__name__}")
        limits = validate(_Limits, {name: getattr(model, name) for name in _Limits.model_fields})
        if all_solvers and (stray := [name for name in limits.max_size if name not in case.sizes]):
            hint = suggestion(stray[0], case.sizes)
            raise InputError(f"max_size: the model has no solver '{stray[0]}'; {hint}")
        if limits.max_judged_size and not model.solvers:
            raise InputError("max_judged_size: it applies to your own `solvers`; there are none")
    caps = limits.max_size if own_sizes else {}
    sizes = {name: [n for n in ns if n <= caps.get(name, n)] for name, ns in case.sizes.items()}
    additions = Additions(model.errors, model.points, limits.max_judged_size)
    functions = (*case.functions, *additions.functions)
    return replace(case, sizes=sizes, additions=additions, functions=functions)


def read_python_models(path: Path) -> list[Model]:
    """Run a user's file, and return the models that it defines at its top level."""
    require_readable(path)
    script = str(path.resolve())  # In full, since a cluster's workers have another directory.
    folder, known = path.resolve().parent, set(sys.modules)
    sys.path.insert(0, str(folder))
    try:
        namespace = runpy.run_path(script, run_name="ssncompare_user_model")
    except (Exception, SystemExit) as error:
        frames = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == script]
        line = f", line {frames[-1].lineno}" if frames else ""
        raise InputError(f"{path}{line}: {type(error).__name__}: {error}") from None
    finally:
        sys.path.remove(str(folder))
    # The file's neighbours travel with it, since a cluster's workers cannot import them.
    for name in sys.modules.keys() - known:
        top = folder / name.partition(".")[0]
        source = Path(getattr(sys.modules[name], "__file__", None) or "")
        beside = top.with_suffix(".py") == source or top in source.parents
        if beside and top.name != "ssncompare" and source.suffix == ".py":
            cloudpickle.register_pickle_by_value(sys.modules[name])
    models = {name: value for name, value in namespace.items() if isinstance(value, Model)}
    if not models:
        raise InputError(f"{path}: it defines no ssncompare.Model at its top level")
    return [
        replace(
            model,
            name=model.name or (path.stem if len(models) == 1 else variable),
            problem=_beside(folder, model.problem),
            _script=path.resolve(),
        )
        for variable, model in models.items()
    ]


def _beside(folder: Path, problem: Any) -> Any:
    """A TOML file is sought beside the Python file that names it, then in the working directory."""
    is_file = isinstance(problem, str | Path) and Path(problem).suffix.lower() == ".toml"
    return folder / problem if is_file and (folder / problem).is_file() else problem
