"""Finding a model's TOML, reading it and overriding its keys. Light enough for `list`."""

import copy
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ssncompare.errors import InputError, suggestion
from ssncompare.model.text import read_text

MAX_MODEL_BYTES = 1 << 20
DEFAULT_SOLVERS = ("ssn", "casadi")
_TOP_LEVEL = {"problem", "title", "sizes", "solvers", "max_size", "sweep"}
_TABLES = {"domain", "operator", "data", "exact", "options", "parameters"}
TOP_LEVEL_KEYS = _TOP_LEVEL | _TABLES
_FILE_KEYS = {"file", "layout", "rows", "order", "column", "variable", "sheet"}
_FILE_KEYS |= {"header", "labels", "decimal"}

# Strings and comments come first, so that only bare values are rewritten.
_TYPED_VALUES = re.compile(
    r'''"""[\s\S]*?"""|'{3}[\s\S]*?'{3}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|\#.*'''
    r"|(?P<number>(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[dDeE][-+−]?\d+)?(?![\w.]))"
    r"|(?P<minus>−)|(?P<space>[\u00a0\u202f])|(?P<quoted>[“„][^“”\"\n]*[”“])"
    r"|(?P<boolean>\b(?:True|TRUE|False|FALSE)\b)"
)


def catalogue() -> dict[str, Path]:
    """The models that ship with the package, by name."""
    return dict(sorted((path.stem, path) for path in _catalogue_folder().glob("*.toml")))


def catalogue_data() -> dict[str, Path]:
    """The images and meshes that those models read, by file name."""
    return {p.name: p for p in _catalogue_folder().iterdir() if p.suffix in (".png", ".msh")}


def _catalogue_folder() -> Path:
    """Within the package once it is installed, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "models" if (package / "models").is_dir() else package.parent / "models"


def locate(model: str | Path) -> Path:
    """The file of a catalogue name or a path."""
    known, path = catalogue(), Path(model)
    if str(model) in known:
        return known[str(model)]
    if path.suffix.lower() in (".toml", ".py") or path.is_file():
        return path
    raise InputError(
        f"'{model}' is neither a catalogue model nor a .toml or .py file; "
        f"{suggestion(str(model), known)}"
    )


def read_document(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_MODEL_BYTES)
    try:
        document = _loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: this is not valid TOML: {error}{_quote(text, error)}") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: a value is too long or too deeply nested") from None
    lowered = {key.strip().lower(): value for key, value in document.items()}
    if len(lowered) < len(document):
        raise InputError(f"{path}: a key is given twice, in different letter case")
    return lowered


def parse_value(text: str) -> Any:
    """A value typed on the command line: TOML if it is, else the text itself, for formulas."""
    try:
        return _loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def with_settings(document: dict[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """A copy with some keys replaced, or removed by None.

    A key without a dot is a name of [parameters], or else belongs to [data].
    """
    document = copy.deepcopy(document)
    for key, value in settings.items():
        has_parts = isinstance(value, dict) and any(isinstance(v, dict) for v in value.values())
        *tables, last = ["boundary"] if key == "boundary" and has_parts else key_path(key)
        named = document.get("parameters")
        if key.strip() == last and isinstance(named, dict) and last in named:
            tables = ["parameters"]
        table = document
        for name in tables:
            table = table.setdefault(name, {})
            if not isinstance(table, dict):
                raise InputError(f"cannot set '{key}': '{name}' is not a table")
        # In a formula, k and K are two names.
        spellings = [name for name in table if name.lower() == last.lower()]
        for spelling in [last] if tables == ["parameters"] else spellings:
            table.pop(spelling, None)
        if value is not None:
            table[last] = value.tolist() if hasattr(value, "tolist") else value
    return document


def key_path(key: str) -> list[str]:
    path = key.strip().split(".")
    # The obstacle problem's [data] has a key `boundary` too, which may name a file.
    if path[0] == "boundary" and len(path) > 1 and path[1] not in _FILE_KEYS:
        return path
    return path if path[0] in TOP_LEVEL_KEYS else ["data", *path]


def _loads(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(_TYPED_VALUES.sub(_as_toml, text))


def _as_toml(match: re.Match[str]) -> str:
    """Respell 1.0D-3, .5, a Unicode minus, curly quotes and the like as TOML has them."""
    text = match[0]
    match match.lastgroup:
        case "number" if not text.isdigit():
            return repr(float(text.lower().replace("d", "e").replace("−", "-")))
        case "minus":
            return "-"
        case "space":
            return " "
        case "quoted":
            return f'"{text[1:-1]}"'
        case "boolean":
            return text.lower()
    return text


def _quote(text: str, error: Exception) -> str:
    found = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
    hint = "; write decimals with a point" if re.search(r"=\s*-?\d+,\d", line) else ""
    return f" in {line[:80]!r}{hint}" if line else ""
