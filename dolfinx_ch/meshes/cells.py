"""Distributing cells, and questions about any mesh."""

from collections.abc import Callable

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np
import ufl
from dolfinx.mesh import Mesh

from dolfinx_ch.support import compat
from dolfinx_ch.support.errors import InputError
from dolfinx_ch.support.parallel import anywhere

CELL_TYPES = ("interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron")


def distributed_mesh(
    comm: MPI.Comm,
    cell_type: str,
    cells: np.ndarray,
    x: np.ndarray,
    partitioner: Callable | None = None,
    degree: int = 1,
) -> Mesh:
    """A mesh with the ghost cells that interior-facet integrals need."""
    if partitioner is None and comm.size > 1:
        partitioner = compat.ghosting_partitioner()
    domain = ufl.Mesh(basix.ufl.element("Lagrange", cell_type, degree, shape=(x.shape[1],)))
    return dolfinx.mesh.create_mesh(comm, cells=cells, x=x, e=domain, partitioner=partitioner)


def has_bricks(mesh: Mesh) -> bool:
    return mesh.topology.cell_name() in ("quadrilateral", "hexahedron")


def owned_cell_count(mesh: Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_local


def global_cell_count(mesh: Mesh) -> int:
    return mesh.topology.index_map(mesh.topology.dim).size_global


def owned_cell_numbers(mesh: Mesh) -> np.ndarray:
    """Each owned cell's number in the input, which no partition changes."""
    return np.asarray(mesh.topology.original_cell_index)[: owned_cell_count(mesh)]


def cell_nodes(mesh: Mesh) -> np.ndarray:
    """Geometry nodes of the owned cells: [cell, node, axis]."""
    nodes = compat.geometry_dofmap(mesh)[: owned_cell_count(mesh)]
    return mesh.geometry.x[:, : mesh.geometry.dim][nodes]


def physical_points(mesh: Mesh, reference_points: np.ndarray) -> np.ndarray:
    """Reference points mapped into each owned cell: [cell, point, axis]."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    return element.tabulate(0, reference_points)[0, :, :, 0] @ cell_nodes(mesh)


def wall_facets(mesh: Mesh) -> np.ndarray:
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return dolfinx.mesh.exterior_facet_indices(mesh.topology)


def require_supported(mesh: Mesh) -> None:
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh = {mesh!r}: give a DOLFINx mesh, such as box_mesh(...).")
    topology, cell_type = mesh.topology, mesh.topology.cell_name()
    if cell_type not in CELL_TYPES:
        raise InputError(f"The mesh has {cell_type} cells. Use one of: {', '.join(CELL_TYPES)}.")
    if mesh.geometry.dim != topology.dim:
        raise InputError(
            f"The mesh has {topology.dim}D cells in {mesh.geometry.dim}D space, and surfaces are "
            f"not supported. Give a flat mesh {topology.dim} coordinates per node."
        )
    if mesh.geometry.x.dtype != np.float64:
        raise InputError(f"The mesh has {mesh.geometry.x.dtype} coordinates. Use float64.")
    if anywhere(mesh.comm, owned_cell_count(mesh) == 0):
        raise InputError(
            f"Some of the {mesh.comm.size} ranks have none of the mesh's "
            f"{global_cell_count(mesh)} cells. Use fewer ranks."
        )
    topology.create_connectivity(topology.dim - 1, topology.dim)
    cells_per_facet = np.diff(topology.connectivity(topology.dim - 1, topology.dim).offsets)
    if anywhere(mesh.comm, (cells_per_facet[topology.interprocess_facets()] < 2).any()):
        raise InputError(
            "The mesh has no ghost cells, so fluxes between ranks would be lost. Create it with "
            "ghost_mode=GhostMode.shared_facet (or that partitioner), or use read_mesh."
        )
