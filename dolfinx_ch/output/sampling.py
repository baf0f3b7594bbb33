"""Functions as VTK cells that share no points, so that jumps between cells stay visible."""

import meshio
import numpy as np
from dolfinx import fem

from dolfinx_ch.discretisations import nodes
from dolfinx_ch.meshes.cells import physical_points
from dolfinx_ch.support import compat

_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
_RING = ["01", "12", "23", "30"]
# meshio's linear and quadratic names, VTK's corners, and the corners that each further node halves.
_VTK_CELLS: dict[str, tuple[str, str, list, list[str]]] = {
    "interval": ("line", "line3", [(0,), (1,)], ["01"]),
    "triangle": ("triangle", "triangle6", [(0, 0), (1, 0), (0, 1)], ["01", "12", "20"]),
    "quadrilateral": ("quad", "quad9", _SQUARE, [*_RING, "02"]),
    "tetrahedron": (
        "tetra",
        "tetra10",
        [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)],
        ["01", "12", "20", "03", "13", "23"],
    ),
    "hexahedron": (
        "hexahedron",
        "hexahedron27",
        [(*corner, z) for z in (0, 1) for corner in _SQUARE],
        [*_RING, *"45 56 67 74 04 15 26 37 07 16 05 36 02 46 06".split()],  # noqa: SIM905
    ),
}


def sampled(functions: dict[str, fem.Function]) -> meshio.Mesh:
    """This rank's cells, with the values of scalar functions of one space."""
    space = next(iter(functions.values())).function_space
    mesh = space.mesh
    name, quadratic_name, corners, halved = _VTK_CELLS[mesh.topology.cell_name()]
    reference = np.array(corners, dtype=float)
    if max(space.ufl_element().degree, compat.coordinate_map(mesh).degree) > 1:
        middles = [reference[[int(corner) for corner in pair]].mean(axis=0) for pair in halved]
        name, reference = quadratic_name, np.vstack([reference, middles])
    points = physical_points(mesh, reference).reshape(-1, mesh.geometry.dim)
    return meshio.Mesh(
        np.pad(points, ((0, 0), (0, 3 - points.shape[1]))),
        [(name, np.arange(len(points)).reshape(-1, len(reference)))],
        point_data={key: nodes.values_at(f, reference).ravel() for key, f in functions.items()},
    )
