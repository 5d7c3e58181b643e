"""The flags that several commands share, and reading their values."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ssncompare.errors import InputError
from ssncompare.model.document import parse_value

_MODEL_HELP = "A catalogue name, a .toml file, or a .py file with your own problem."

Model = Annotated[str, Argument(metavar="MODEL", help=_MODEL_HELP)]
Models = Annotated[
    list[str] | None,
    Argument(metavar="[MODEL]...", help=f"{_MODEL_HELP} None means the whole catalogue."),
]
Sizes = Annotated[str | None, Option(metavar="16,32,64", help="Replace the model's sizes.")]
Solvers = Annotated[str | None, Option(metavar="ssn,casadi", help="Replace the model's solvers.")]
Settings = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Replace a [data] key or a dotted path. Repeatable."),
]
Sweeps = Annotated[
    list[str] | None,
    Option("--sweep", metavar="KEY=A,B", help="Run for each of these values. Repeatable."),
]
Out = Annotated[Path, Option(metavar="DIR", help="The folder to write to.")]
Jobs = Annotated[
    int | None, Option(metavar="N", help="Runs at a time. [default: 1; 2 for the whole catalogue]")
]
Timeout = Annotated[float | None, Option(metavar="SECONDS", help="The time limit of each run.")]
Memory = Annotated[float | None, Option(metavar="GB", help="The memory limit of each run.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")]
Ipopt = Annotated[
    str | None,
    Option(metavar="cyipopt|casadi", help="Which IPOPT to use; cyipopt if it is installed."),
]


def selection(
    sizes: str | None,
    solvers: str | None,
    settings: Sequence[str] | None,
    sweeps: Sequence[str] | None,
) -> dict[str, Any]:
    """The flags that say what to run, as the arguments of `ssncompare.run`."""
    return {
        "sizes": None if sizes is None else [_size(item) for item in _items(sizes)],
        "solvers": None if solvers is None else list(_items(solvers)),
        "set": parse_settings(settings),
        "sweep": {
            key: [parse_value(item) for item in _items(values)]
            for key, values in _assignments("--sweep", sweeps)
        },
    }


def parse_settings(settings: Sequence[str] | None) -> dict[str, Any]:
    """An empty value removes its key."""
    return {
        key: parse_value(text) if text else None for key, text in _assignments("--set", settings)
    }


def _assignments(flag: str, texts: Sequence[str] | None) -> Iterator[tuple[str, str]]:
    for text in texts or ():
        key, found, value = text.partition("=")
        if not (found and key.strip()):
            raise InputError(f"{flag}: expected KEY=VALUE, not '{text}'")
        yield key.strip(), value.strip()


def _size(text: str) -> int:
    if not (text.isdecimal() and len(text) < 100 and int(text) > 0):
        raise InputError(f"--sizes: '{text}' is not a positive whole number")
    return int(text)


def _items(text: str) -> Iterator[str]:
    """Split at the commas outside brackets, so that min(x, y) stays whole."""
    depth, item = 0, ""
    for character in text + ",":
        depth += (character in "([{") - (character in ")]}")
        if character != "," or depth > 0:
            item += character
        elif item := item.strip():
            yield item
            item = ""
    if item:
        raise InputError(f"'{text}' has an unclosed bracket")
