"""From a TOML model to a case."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import pydantic

from ssncompare.errors import InputError, located, suggestion
from ssncompare.model.cell_counts import check_refinement
from ssncompare.model.definition import model_definition
from ssncompare.model.document import (
    DEFAULT_SOLVERS,
    catalogue,
    locate,
    read_document,
    with_settings,
)
from ssncompare.model.fields import Count
from ssncompare.model.inputs import Inputs
from ssncompare.model.parameters import named_numbers
from ssncompare.model.schema import ModelTables, Table, default, validate
from ssncompare.problems.builtin import BuiltinProblem
from ssncompare.problems.registry import problem_class, problems_with_key
from ssncompare.study.plan.case import Case, Solver

Sizes = Annotated[list[Count], pydantic.Field(min_length=1)]
_FILE_OPTIONS = ("hsllib", "pardisolib", "option_file_name", "output_file")


class _Options(Table):
    ssn: dict[str, Any] = default({})
    ipopt: dict[str, Any] = default({})


class _Header(Table):
    """A model file's top level. The problem, once known, checks the tables that define it."""

    problem: Annotated[str, pydantic.StringConstraints(strip_whitespace=True, to_lower=True)]
    title: str = ""
    sizes: Sizes
    solvers: Annotated[list[str], pydantic.Field(min_length=1)] = default(list(DEFAULT_SOLVERS))
    max_size: dict[str, Count] = default({})
    sweep: dict[str, Annotated[list[Any], pydantic.Field(min_length=1)]] = default({})
    options: _Options = default({})
    parameters: dict[str, Any] = default({})
    domain: Any = None
    operator: Any = None
    boundary: Any = None
    data: Any = None
    exact: Any = None


def load_model_file(
    model: str | Path,
    settings: Mapping[str, Any] | None = None,
    sizes: Sequence[int] | None = None,
    solvers: Sequence[str | Solver] | None = None,
) -> Case:
    """The case for a catalogue name or a TOML file. `sizes` are not capped by `max_size`."""
    path = locate(model)
    origin = str(model) if str(model) in catalogue() else str(path)
    document = read_document(path)
    with located(origin):
        document = with_settings(document, settings or {})
        header = validate(_Header, document | ({} if sizes is None else {"sizes": list(sizes)}))
        kind = problem_class(header.problem)
        tables = _tables(kind, header, path.parent)
        for key, names in (("solvers", header.solvers), ("max_size", header.max_size)):
            with located(key):
                _resolve_solvers(kind, header.problem, list(names))
        chosen = _resolve_solvers(kind, header.problem, solvers or header.solvers)
        _check_ipopt_options(header.options.ipopt)
        caps = header.max_size if sizes is None else {}
        ordered = sorted(set(header.sizes))
        if (domain := kind.domain_of(tables)) and domain.cells is not None:
            in_time = "steps" in kind.Data.model_fields
            check_refinement(domain.cells, domain.dimension, ordered, refines_time=in_time)
        options = validate(kind.Options, header.options.ssn, key="options.ssn")
        resolved = {"ssn": options.model_dump(), "ipopt": header.options.ipopt}
        return Case(
            name=path.stem,
            origin=origin,
            title=header.title,
            problem=header.problem,
            make_problem=partial(kind, tables),
            sizes={s.name: [n for n in ordered if n <= caps.get(s.name, n)] for s in chosen},
            solvers=chosen,
            description=document | {"sizes": ordered, "options": resolved},
            definition=[header.problem, model_definition(tables)],
            statement=kind.latex_with_parts(tables),
            methods=kind.methods_for(tables.data),
            estimate_unknowns=partial(kind.estimate_unknowns, tables),
            inputs=Inputs(tables, domain, document, path.parent),
            newton_options=options,
            ipopt_options=header.options.ipopt,
        )


def own_sweep(model: str | Path) -> dict[str, list[Any]]:
    """The parameter values that a model file asks to be run for."""
    document = read_document(path := locate(model))
    with located(path):
        return validate(_Header, {"sizes": [1]} | document).sweep


def _tables(kind: type[BuiltinProblem[Any]], header: _Header, folder: Path) -> ModelTables[Any]:
    given = {key: value for key, value in header if key in ModelTables.model_fields}
    given = {key: value for key, value in given.items() if value is not None}
    if "boundary" in given and "boundary" not in kind.tables:
        raise InputError(f"boundary: the problem {header.problem} has no parts; {kind.no_boundary}")
    if stray := [key for key in given if key not in (*kind.tables, "data", "exact")]:
        raise InputError(f"{stray[0]}: the problem {header.problem} has no such table")
    _refuse_keys_of_other_problems(kind, header)
    schema: Any = ModelTables.__class_getitem__(kind.Data)
    with named_numbers(header.parameters, header.data, kind.Data):
        tables = validate(schema, given, folder)
    if stray := sorted(tables.exact.model_fields_set.difference(kind.exact_keys)):
        raise InputError(
            f"exact.{stray[0]}: for {header.problem}, choose from {', '.join(kind.exact_keys)}"
        )
    if kind.tables and (lists := [key for key, value in tables.exact if isinstance(value, list)]):
        raise InputError(f"exact.{lists[0]}: expected one field, not a list")
    return tables


def _refuse_keys_of_other_problems(kind: type[BuiltinProblem[Any]], header: _Header) -> None:
    """The schema refuses a key that no problem has, and suggests the nearest."""
    own = {name.lower() for name in kind.Data.model_fields}
    for key in header.data if isinstance(header.data, dict) else ():
        name = str(key).strip().lower()
        if name not in own and (owners := problems_with_key(name)):
            *others, last = owners
            whose = f"problems {', '.join(others)} and {last}" if others else f"problem {last}"
            raise InputError(
                f"data: the key '{key}' belongs to the {whose}, not to {header.problem}, "
                f"whose keys are {', '.join(kind.Data.model_fields)}"
            )


def _check_ipopt_options(options: Mapping[str, Any]) -> None:
    for name, value in options.items():
        if name.lower().rpartition(".")[2] in _FILE_OPTIONS:
            raise InputError(f"options.ipopt.{name}: a model may not load libraries or write files")
        if isinstance(value, bool) or not isinstance(value, str | int | float):
            raise InputError(
                f'options.ipopt.{name}: expected a number or a word such as "yes", not {value!r}'
            )


def _resolve_solvers(
    kind: type[BuiltinProblem[Any]], problem: str, solvers: Sequence[str | Solver]
) -> list[Solver]:
    for name in solvers:
        if isinstance(name, str) and name not in kind.solvers:
            raise InputError(f"{problem} has no solver '{name}'; {suggestion(name, kind.solvers)}")
    return [Solver.builtin(s) if isinstance(s, str) else s for s in dict.fromkeys(solvers)]
