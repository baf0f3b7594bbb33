"""The sizes of the phases, of their interface and of their drops."""

from collections import Counter

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh
from scipy.sparse.csgraph import connected_components

from dolfinx_ch.discretisations import nodes
from dolfinx_ch.meshes.cells import owned_cell_count, owned_cell_numbers, require_supported
from dolfinx_ch.support import parallel

# The integrands are steep or jump within a cell.
_QUADRATURE_DEGREE = 9
_ROUND_OFF = 1e-12


def phase_fraction(phi: fem.Function, level: float | None = None) -> float:
    """The share of the domain where φ > level."""
    comm, (quadrature, above) = nodes.mesh_of(phi).comm, _volumes_above(phi, level)
    return parallel.total(comm, above) / parallel.total(comm, quadrature.cell_volumes)


def interface_area(phi: fem.Function, level: float | None = None) -> float:
    """The area of the surface φ = level: a length in 2D, and a number of points in 1D.

    By the coarea formula, this is a weighted mean over the nearby level sets.
    """
    mesh = nodes.mesh_of(phi)
    low, high = _extremes(phi)
    level = (low + high) / 2 if level is None else level
    reach = 0.8 * min(level - low, high - level)
    if reach <= _ROUND_OFF * max(abs(low), abs(high)):
        return 0.0
    # A continuous field has no level set hidden in a jump between cells.
    space = fem.functionspace(mesh, ("Lagrange", max(phi.ufl_element().degree, 1)))
    smooth = fem.Function(space)
    values = nodes.values_at(phi, nodes.reference_nodes(space))
    nodes.assign(smooth, nodes.averaged_over_cells(space, values))
    quadrature = nodes.Quadrature(mesh, _QUADRATURE_DEGREE)
    slope = ufl.sqrt(ufl.inner(ufl.grad(smooth), ufl.grad(smooth)))
    offset = (nodes.values_at(smooth, quadrature.points) - level) / reach
    kernel = 15 / 16 * np.maximum(1 - offset**2, 0) ** 2 / reach
    slopes = nodes.Sampler(mesh, slope, quadrature.points)()
    return parallel.total(mesh.comm, quadrature.weights * kernel * slopes)


def drop_sizes(phi: fem.Function, level: float | None = None) -> np.ndarray:
    """The volume of each connected region where φ > level, largest first.

    Regions connect across periodic seams. One that fills half of no cell is not counted.
    """
    mesh = nodes.mesh_of(phi)
    require_supported(mesh)
    quadrature, above = _volumes_above(phi, level)
    cells, count = mesh.topology.index_map(mesh.topology.dim), owned_cell_count(mesh)
    labels = la.vector(cells)
    numbers = owned_cell_numbers(mesh)
    labels.array[:count] = np.where(above > quadrature.cell_volumes / 2, numbers, -1)
    labels.scatter_forward()

    pairs = _neighbours(mesh)
    links = pairs[(labels.array[pairs] >= 0).all(axis=1)]
    graph = scipy.sparse.coo_array((np.ones(len(links)), tuple(links.T)), (len(labels.array),) * 2)
    region_count, regions = connected_components(graph, directed=False)
    changed = True
    while changed:  # each pass carries a drop's greatest label over one more rank
        before, greatest = labels.array.copy(), np.full(region_count, -1.0)
        np.maximum.at(greatest, regions, before)
        labels.array[:] = greatest[regions]
        labels.scatter_forward()
        changed = parallel.anywhere(mesh.comm, (labels.array != before).any())

    # Cells on a drop's rim give their part to a drop that they touch.
    for _ in range(mesh.topology.dim):
        nearby = np.full(len(labels.array), -1.0)
        np.maximum.at(nearby, pairs.ravel(), labels.array[pairs[:, ::-1].ravel()])
        rim = (labels.array[:count] < 0) & (above > 0)
        labels.array[:count][rim] = nearby[:count][rim]
        labels.scatter_forward()
    names, members = np.unique(labels.array[:count], return_inverse=True)
    sizes = Counter(dict(zip(names.tolist(), np.bincount(members, above).tolist(), strict=True)))
    sizes.pop(-1, None)
    return np.array(
        sorted(sum(parallel.from_all(mesh.comm, sizes), Counter()).values(), reverse=True)
    )


def _extremes(phi: fem.Function) -> tuple[float, float]:
    comm, values = phi.function_space.mesh.comm, nodes.owned(phi)
    return parallel.smallest(comm, values), parallel.largest(comm, values)


def _volumes_above(phi: fem.Function, level: float | None) -> tuple[nodes.Quadrature, np.ndarray]:
    if level is None:
        middle = sum(_extremes(phi)) / 2
        level = middle + _ROUND_OFF * abs(middle)  # a uniform field has no second phase
    quadrature = nodes.Quadrature(phi.function_space.mesh, _QUADRATURE_DEGREE)
    is_above = nodes.values_at(phi, quadrature.points) > level
    return quadrature, (quadrature.weights * is_above).sum(axis=1)


def _neighbours(mesh: Mesh) -> np.ndarray:
    """The pairs of cells, ghosts included, that share a facet."""
    cells = mesh.topology.connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    starts = cells.offsets[:-1][np.diff(cells.offsets) == 2]
    return cells.array[starts[:, None] + [0, 1]]
