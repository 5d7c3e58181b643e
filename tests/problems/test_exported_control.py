"""The source that `solve` exports has the integral that the state equation sees."""

import meshio
import numpy as np
import pytest

from ssncompare import solve


def integral(mesh, values):
    """Of the piecewise linear interpolant, as ParaView takes it."""
    triangles = mesh.cells_dict["triangle"]
    sides = mesh.points[triangles[:, 1:], :2] - mesh.points[triangles[:, :1], :2]
    return np.abs(np.linalg.det(sides)) @ values[triangles].mean(axis=1) / 2


def test_the_exported_source_of_a_heater_balances_the_heat_that_leaves(tmp_path):
    """The plate is insulated, and loses heat only through the reaction 500 y."""
    settings = {"boundary": {"all": {"flux": 0}}, "operator.reaction": 500}
    solution = solve("heated-plate", 1, solver="ssn", set=settings)
    mesh = meshio.read(next(path for path in solution.save(tmp_path) if path.suffix == ".vtu"))
    fields = mesh.point_data
    power = integral(mesh, fields["control_source"])
    assert power == pytest.approx(500 * integral(mesh, fields["state"]), rel=1e-6)
    assert integral(mesh, fields["control"]) > 1.2 * power
