"""PETSc's reduced-space Newton method with grid sequencing, and CG with Galerkin multigrid.

Usage: python3 petsc_obstacle.py FOLDER LEVELS OPTIONS. It needs petsc4py and NumPy only.
"""

import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from petsc4py import PETSc

_METHOD = {
    "snes_type": "vinewtonrsls",
    "snes_linesearch_type": "basic",
    "snes_stol": 0,
    "snes_rtol": 0,
    "ksp_type": "cg",
    "pc_type": "mg",
    "pc_mg_galerkin": "both",
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
    "mg_levels_ksp_max_it": 1,
    "mg_coarse_pc_type": "svd",
}


def newton(grid: Any, data: Any) -> Any:
    rows = (data[name].astype(PETSc.IntType) for name in ("pointers", "indices"))
    matrix = PETSc.Mat().createAIJ(len(data["load"]), csr=(*rows, data["values"]))
    minus_load, lower, upper = (grid.createGlobalVec() for _ in range(3))
    minus_load.array[:] = -data["load"]
    lower.array[:], upper.array[:] = (
        np.clip(data[name], PETSc.NINFINITY, PETSc.INFINITY) for name in ("lower", "upper")
    )
    snes = PETSc.SNES().create()
    snes.setDM(grid)
    snes.setFunction(lambda _, x, f: matrix.multAdd(x, minus_load, f), grid.createGlobalVec())
    snes.setJacobian(lambda *_: None, matrix)
    snes.setVariableBounds(lower, upper)
    return snes


def main(folder: Path, levels: int, options: dict[str, Any]) -> None:
    tolerance, coarse_tolerance = options.pop("tolerance"), options.pop("coarse tolerance")
    seconds, coarse, x = 0.0, None, None
    for level in range(levels):
        data = np.load(folder / f"{level}.npz")
        grid = PETSc.DMDA().create([round(len(data["load"]) ** 0.5)] * 2, stencil_width=1)
        snes, last = newton(grid, data), level == levels - 1
        goal = (tolerance if last else coarse_tolerance) * np.linalg.norm(data["load"])
        settings = _METHOD | options | {"pc_mg_levels": level + 1, "snes_atol": goal}
        for name, value in settings.items():
            PETSc.Options()[name] = value
        snes.setFromOptions()
        began, start = time.perf_counter(), grid.createGlobalVec()
        if coarse is not None:
            coarse.createInterpolation(grid)[0].mult(x, start)
        snes.solve(None, start)
        seconds += time.perf_counter() - began
        coarse, x = grid, start
    np.save(folder / "x.npy", x.array)
    print(json.dumps({"seconds": seconds, "steps": snes.getIterationNumber()}))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]), json.loads(sys.argv[3]))
