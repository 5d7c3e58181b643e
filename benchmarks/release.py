"""Today's code against release 1, which is taken from the repository's history."""

import io
import json
import math
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

from cases import AGAINST_RELEASE_1, RELEASE_1, Variant

_ROOT = Path(__file__).resolve().parents[1]
_ROUNDS, _SECONDS = 3, 30
"""The two take turns, for so many rounds or until they have had this long."""
_SOLVE = """
import json, pathlib, sys, ssncompare
assert pathlib.Path(ssncompare.__file__).parents[1] == pathlib.Path.cwd()
model, n, settings = json.loads(sys.argv[1])
study = ssncompare.run(model, sizes=[n], solvers=["ssn-nested"], set=settings, timeout=900)
print(study.runs.iloc[0].to_json(double_precision=15))
"""


def release_results() -> Iterator[dict[str, Any]]:
    archive = subprocess.check_output(["git", "archive", RELEASE_1], cwd=_ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        for variant, n in AGAINST_RELEASE_1:
            yield _compared(variant, n, {"then": Path(folder), "now": _ROOT})


def _compared(variant: Variant, n: int, checkouts: dict[str, Path]) -> dict[str, Any]:
    rounds: list[dict[str, Any]] = []
    while (
        len(rounds) < _ROUNDS and sum(r["seconds"] for x in rounds for r in x.values()) < _SECONDS
    ):
        rounds.append({name: _row(variant, n, root) for name, root in checkouts.items()})
    found = {
        name: {"seconds": median(each[name]["seconds"] for each in rounds)}
        | {column: rounds[0][name][column] for column in ("peak_mb", "iterations")}
        for name in checkouts
    }
    then, now = rounds[0].values()
    same = all(math.isclose(then[key], now[key], rel_tol=1e-6) for key in ("objective", "norm"))
    print(f"  {variant.name}: {found}", file=sys.stderr)
    return {"name": variant.name, "n": n, "runs": len(rounds), "same": same} | found


def _row(variant: Variant, n: int, root: Path) -> dict[str, Any]:
    request = json.dumps([str(_ROOT / "models" / f"{variant.model}.toml"), n, variant.settings])
    row = json.loads(subprocess.check_output([sys.executable, "-c", _SOLVE, request], cwd=root))
    if row["status"] != "converged":
        raise SystemExit(f"{variant.name} in {root}: {row['status']}: {row['message']}")
    return row
