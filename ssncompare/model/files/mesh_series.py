"""A mesh file for each size, named like plate{n}.msh."""

import glob
import re
from dataclasses import dataclass
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np

from ssncompare.errors import InputError
from ssncompare.model.files.mesh import MeshFile

PLACEHOLDER = "{n}"


@dataclass
class MeshSeries(MeshFile):
    """As a `MeshFile` it is the coarsest mesh.

    It holds every file that fits the pattern, so that the model is the same for any sizes.
    """

    pattern: str
    meshes: dict[int, MeshFile]

    @classmethod
    def find(cls, pattern: str, folder: Path) -> "MeshSeries":
        pieces = (folder / pattern.replace("\\", "/")).as_posix().split(PLACEHOLDER)
        number = re.compile(
            re.escape(pieces[0]) + r"([1-9]\d*)" + r"(?:\1)".join(map(re.escape, pieces[1:]))
        )
        paths = (Path(name) for name in glob.glob("*".join(map(glob.escape, pieces))))
        found = {int(m[1]): path for path in paths if (m := number.fullmatch(path.as_posix()))}
        if not found:
            raise InputError(f"no file fits {folder / pattern}, with a whole number for {{n}}")
        meshes = {n: MeshFile.read(found[n]) for n in sorted(found)}
        for coarse, fine in pairwise(meshes.values()):
            _require_finer(coarse, fine)
        return cls(**vars(meshes[min(meshes)]), pattern=pattern, meshes=meshes)

    def of_size(self, n: int) -> MeshFile:
        if n not in self.meshes:
            raise InputError(
                f"sizes: there is no mesh file {self.pattern.replace(PLACEHOLDER, str(n))}; "
                f"there are files for n = {', '.join(map(str, self.meshes))}"
            )
        return self.meshes[n]

    def summary(self) -> list[str]:
        return [line for mesh in self.meshes.values() for line in mesh.summary()]


def _require_finer(coarse: MeshFile, fine: MeshFile) -> None:
    if coarse.points.shape[1] != fine.points.shape[1]:
        raise InputError(f"{coarse.name} and {fine.name} have different dimensions")
    if not (h := _longest_edge(fine)) < (before := _longest_edge(coarse)):
        raise InputError(
            f"a greater n must name a finer mesh, but the longest edge is {before:.4g} in "
            f"{coarse.name} and {h:.4g} in {fine.name}"
        )


def _longest_edge(mesh: MeshFile) -> float:
    return max(
        float(np.linalg.norm(mesh.points[first] - mesh.points[second], axis=1).max())
        for first, second in combinations(mesh.simplices.T, 2)
    )
