"""Formulas from model files: parsed, checked against a short list of operations, never executed."""

import ast
import difflib
import operator
import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextvars import ContextVar
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import scipy

from ssncompare.arrays import Array
from ssncompare.errors import InputError, suggestion

MAX_LENGTH = 10_000
MAX_NESTING = 100

NAMED_NUMBERS: ContextVar[Mapping[str, float] | None] = ContextVar("numbers", default=None)
"""While a model is read, the numbers that its formulas may use by name."""

_SMOOTH: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: getattr(np, name) for name in ("exp", "log", "log10", "sqrt")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "tan2")},
    "erf": lambda value: scipy.special.erf(value),
    "pow": operator.pow,
}
_NOT_IN_PYOMO = ("atan2", "erf")
_LOG_OF_10 = float(np.log(10))
_ARGUMENTS = {"atan2": 2, "pow": 2, "where": 3}
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "Sub": operator.sub,
    "Mult": operator.mul,
    "Div": operator.truediv,
    "Pow": operator.pow,
    "USub": operator.neg,
    "UAdd": lambda value: value,
}


def _comparison(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    # An undefined operand must not pass as "false".
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


def _where(condition: Any, chosen: Any, otherwise: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, chosen, otherwise))


_NONSMOOTH_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "sign": np.sign,
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
    "where": _where,
}
_LOGIC: dict[str, Callable[..., Any]] = {
    "Lt": _comparison(operator.lt),
    "LtE": _comparison(operator.le),
    "Gt": _comparison(operator.gt),
    "GtE": _comparison(operator.ge),
    "Eq": _comparison(operator.eq),
    "NotEq": _comparison(operator.ne),
    "Not": lambda a: _where(a, 0.0, 1.0),
    "And": lambda *values: reduce(lambda a, b: _where(a, _where(b, 1.0, 0.0), 0.0), values),
    "Or": lambda *values: reduce(lambda a, b: _where(a, 1.0, _where(b, 1.0, 0.0)), values),
}
_NUMPY = _SMOOTH | _ARITHMETIC | _NONSMOOTH_FUNCTIONS | _LOGIC

# What people paste from MATLAB, NumPy, Fortran and typeset text. The order matters.
_SPELLINGS = {
    r"\s+": " ",
    r"[−–‐‑]": "-",
    r"[×·⋅∗]": "*",
    r"÷": "/",
    r"≤": "<=",
    r"≥": ">=",
    r"≠|~=": "!=",
    r"π": " pi ",
    r"√(?= ?\()": " sqrt",
    r"²(?![⁰-⁹¹²³])": "^2 ",
    r"³(?![⁰-⁹¹²³])": "^3 ",
    r"\.([*/^])": r"\1",
    r"\^": "**",
    r"&&?": " and ",
    r"\|\||(?<=\)) ?\| ?(?=\()": " or ",
    r"\b(?:np|numpy|math|scipy\.special)\.": "",
    r"(?<![\w.])(\d+\.?\d*|\.\d+)[dD]([-+]?\d+)\b": r"\1e\2",
}
_SYNONYMS = {"ln": "log", "minimum": "min", "maximum": "max", "fabs": "abs", "sgn": "sign"}
_SYNONYMS |= {f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")} | {"power": "pow"}
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*\b(?! ?\()")


class _Operation(NamedTuple):
    name: str
    arity: int


class Formula:
    """An arithmetic expression in named variables.

    It is kept as a postfix program, so that evaluation needs no recursion and takes the values of
    any library: NumPy arrays, or CasADi, Pyomo or SymPy symbols.
    """

    def __init__(self, text: str) -> None:
        numbers = NAMED_NUMBERS.get() or {}
        self._written, self._names = text, list(numbers)
        self.text = _with_numbers(text, numbers)
        """With the values in place of the named numbers, so that it stands by itself."""
        self.differentiated = False
        self._program = _fold_constants(_postfix(_parse(self.text)))
        self.variables = frozenset(item for item in self._program if isinstance(item, str))
        if any(isinstance(item, float) and np.isnan(item) for item in self._program[-1:]):
            raise InputError(f"the formula {self} is not a number")

    def __str__(self) -> str:
        return repr(self._written if len(self._written) <= 60 else self._written[:59] + "…")

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.text,)

    def postfix(self) -> list[Any]:
        """The same for every spelling. Constants are not folded, which would differ by platform."""
        return [list(i) if isinstance(i, _Operation) else i for i in _postfix(_parse(self.text))]

    def require_variables(self, allowed: Collection[str]) -> None:
        if unknown := sorted(self.variables.difference(allowed)):
            known = f"it may use {', '.join(allowed)} and pi" if allowed else "it must be constant"
            if unknown[0] in self._names:
                known += f"; data.{unknown[0]} is not a number, so formulas do not know it"
            elif near := difflib.get_close_matches(unknown[0], self._names, n=1, cutoff=0.7):
                known += f"; did you mean '{near[0]}'?"
            raise InputError(f"the formula {self} uses '{unknown[0]}', but {known}")

    def require_smooth(self) -> None:
        """Refuse what cannot be differentiated twice."""
        self.differentiated = True
        for item in self._program:
            if isinstance(item, float) and not np.isfinite(item):
                raise InputError(f"the formula {self} holds a constant that is not finite")
            if isinstance(item, _Operation) and item.name in _NONSMOOTH_FUNCTIONS | _LOGIC:
                culprit = "a comparison" if item.name in _LOGIC else f"'{item.name}'"
                raise InputError(f"the formula {self} must be smooth, so it cannot use {culprit}")

    def unknown_to_pyomo(self) -> str | None:
        """The name of a function in it that Pyomo does not have."""
        names = (item.name for item in self._program if isinstance(item, _Operation))
        return next((name for name in names if name in _NOT_IN_PYOMO), None)

    def __call__(self, **variables: Any) -> Array:
        """The value on NumPy arrays, broadcast over all of them. It may hold NaN or infinity."""
        arrays = {name: np.asarray(value, dtype=float) for name, value in variables.items()}
        with np.errstate(all="ignore"):
            value = self._run(arrays, _NUMPY, np.float64)
        return value + np.zeros(np.broadcast_shapes(*(array.shape for array in arrays.values())))

    def symbolic(self, library: Any, /, **variables: Any) -> Any:
        """A smooth formula as an expression of `library`: casadi, pyomo.environ or sympy."""
        functions: dict[str, Any] = _ARITHMETIC | {
            name: getattr(library, name, None) for name in _SMOOTH
        }
        functions |= {"pow": operator.pow, "log10": lambda value: library.log(value) / _LOG_OF_10}
        for item in self._program:
            if isinstance(item, _Operation) and functions[item.name] is None:
                raise InputError(f"{library.__name__} has no '{item.name}' for the formula {self}")
        # Whole exponents keep s^3 and its derivatives defined for negative s.
        return self._run(variables, functions, lambda c: int(c) if _is_small_whole(c) else c)

    def _run(
        self,
        variables: Mapping[str, Any],
        functions: Mapping[str, Callable[..., Any]],
        constant: Callable[[float], Any],
    ) -> Any:
        stack: list[Any] = []
        for item in self._program:
            if isinstance(item, _Operation):
                stack[-item.arity :] = [functions[item.name](*stack[-item.arity :])]
            else:
                stack.append(variables[item] if isinstance(item, str) else constant(item))
        return stack[0]


def _is_small_whole(value: float) -> bool:
    return abs(value) <= 64 and value.is_integer()


def _with_numbers(text: str, numbers: Mapping[str, float]) -> str:
    def value(name: re.Match[str]) -> str:
        number = numbers.get(name[0])
        return name[0] if number is None else f"({number!r})".replace("inf", "1e999")

    if not numbers or len(text) > MAX_LENGTH:
        return text
    source = _respelled(text)
    replaced = _NAME.sub(value, source)
    return text if replaced == source else replaced


def _respelled(text: str) -> str:
    for pattern, replacement in _SPELLINGS.items():
        text = re.sub(pattern, replacement, text).strip()
    return text


def _parse(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text)} characters; the limit is {MAX_LENGTH}")
    depths = np.cumsum([(character == "(") - (character == ")") for character in text])
    if depths.max(initial=0) > MAX_NESTING:
        raise InputError(f"the formula nests brackets more than {MAX_NESTING} deep")
    source = _respelled(text)
    try:
        if "#" in source:  # Python would drop the rest as a comment.
            raise SyntaxError("'#' has no meaning here")
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(source, mode="eval").body
    except (RecursionError, MemoryError):
        raise InputError("the formula chains too many operations; shorten it") from None
    except (SyntaxError, ValueError) as error:
        cause = getattr(error, "msg", str(error))
        raise InputError(
            f"{text[:60]!r} is not an arithmetic formula ({cause}); "
            "write products with *, and decimals with a point"
        ) from None


def _postfix(tree: ast.expr) -> Iterator[float | str | _Operation]:
    pending: list[ast.expr | _Operation] = [tree]
    while pending:
        match node := pending.pop():
            case _Operation():
                yield node
            case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
                yield float(value) if abs(value) < 1e308 else np.inf
            case ast.Name(id=name):
                yield np.pi if name.lower() == "pi" else name
            case _:
                name, operands = _decompose(node)
                pending += [_Operation(name, len(operands)), *reversed(operands)]


def _decompose(node: ast.expr) -> tuple[str, list[ast.expr]]:
    match node:
        case ast.BinOp(left, op, right) if type(op).__name__ in _ARITHMETIC:
            return type(op).__name__, [left, right]
        case ast.UnaryOp(op, operand) if type(op).__name__ in _NUMPY:
            return type(op).__name__, [operand]
        case ast.BoolOp(op, values):
            return type(op).__name__, values
        case ast.Compare(left, [op], [right]) if type(op).__name__ in _LOGIC:
            return type(op).__name__, [left, right]
        case ast.Compare(left, ops, rights) if len(ops) > 1:
            # Each middle term is evaluated twice, which nesting would compound.
            if not any(isinstance(n, ast.Compare) for m in rights[:-1] for n in ast.walk(m)):
                links = zip([left, *rights], ops, rights, strict=False)
                return "And", [ast.Compare(a, [op], [b]) for a, op, b in links]
        case ast.Call(ast.Name(id=name), arguments, []):
            return _function(name, len(arguments)), arguments
    kind = type(getattr(node, "op", node)).__name__
    meaning = {"Tuple": "a comma outside a function call (write decimals with a point)"}
    raise InputError(
        f"the formula is not arithmetic: it holds {meaning.get(kind, f'the construct {kind}')}; "
        "use numbers, variables, + - * / ^, comparisons, and, or, not and function calls"
    )


def _function(spelling: str, arguments: int) -> str:
    name = _SYNONYMS.get(spelling.lower(), spelling.lower())
    known = (*_SMOOTH, *_NONSMOOTH_FUNCTIONS)
    if name not in known:
        raise InputError(f"unknown function '{spelling}' in a formula; {suggestion(name, known)}")
    if name in ("min", "max"):
        if arguments < 2:
            raise InputError(f"'{name}' takes two or more arguments, not {arguments}")
    elif arguments != (expected := _ARGUMENTS.get(name, 1)):
        raise InputError(f"'{name}' takes {expected} argument(s), not {arguments}")
    return name


def _fold_constants(items: Iterator[float | str | _Operation]) -> list[float | str | _Operation]:
    """Do constant arithmetic now, in floating point, where 9^9^9^9 overflows at once."""
    program: list[float | str | _Operation] = []
    for item in items:
        if isinstance(item, _Operation):
            operands = program[-item.arity :]
            constants = [np.float64(value) for value in operands if isinstance(value, float)]
            if len(constants) == item.arity:
                with np.errstate(all="ignore"):
                    program[-item.arity :] = [float(_NUMPY[item.name](*constants))]
                continue
        program.append(item)
    return program
