"""Meshes from gmsh and XDMF files."""

import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import dolfinx
import numpy as np
from dolfinx.mesh import Mesh

from dolfinx_ch.meshes.distribution import coordinate_element, distributed_mesh
from dolfinx_ch.meshes.labels import labels_of
from dolfinx_ch.meshes.symmetry import set_symmetry
from dolfinx_ch.support.errors import InputError
from dolfinx_ch.support.parallel import largest, on_root, smallest, together, total

# meshio's name: our cell type and geometry degree. Its nodes are in VTK's order.
_GMSH_CELLS = {
    "line": ("interval", 1),
    "triangle": ("triangle", 1),
    "triangle6": ("triangle", 2),
    "quad": ("quadrilateral", 1),
    "quad9": ("quadrilateral", 2),
    "tetra": ("tetrahedron", 1),
    "tetra10": ("tetrahedron", 2),
    "hexahedron": ("hexahedron", 1),
}

# Cell type, geometry degree, this rank's cells and this rank's nodes.
_Pieces = tuple[str, int, np.ndarray, np.ndarray]


def read_mesh(
    path: str | os.PathLike, *, symmetry: str | None = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> Mesh:
    """Read a gmsh (``.msh``) or XDMF (``.xdmf``) mesh. All its boundaries are no-flux."""
    path = Path(path)
    on_root(comm, lambda: mesh_files(path))
    read = _read_gmsh if path.suffix.lower() == ".msh" else _read_xdmf
    cell_type, degree, cells, x = read(path, comm)
    dim = dolfinx.mesh.cell_dim(dolfinx.mesh.to_type(cell_type))
    node_count = total(comm, len(x))
    with together(comm):
        if not np.isfinite(x).all() or ((cells < 0) | (cells >= node_count)).any():
            raise _broken(path, "a cell has a node that is missing or not finite")
    extent = [largest(comm, axis) - smallest(comm, axis) for axis in x.T]
    if max(extent[dim:], default=0) > 1e-12 * max(extent):
        raise InputError(
            f"The mesh file '{path}' has {cell_type} cells that leave the first {dim} axes. "
            "Surfaces are not supported. For a solid, mesh its volume too."
        )
    element = coordinate_element(cell_type, degree)
    mesh = distributed_mesh(comm, cell_type, cells, x[:, :dim], element=element)
    labels_of(mesh).from_file = True
    set_symmetry(mesh, symmetry)
    return mesh


def mesh_files(path: Path) -> list[Path]:
    """The mesh file and the data files that it points to, all checked to exist."""
    if path.suffix.lower() not in (".msh", ".xdmf"):
        raise InputError(f"The mesh file '{path}' is of an unknown kind. Give .msh or .xdmf.")
    files = [path]
    if path.suffix.lower() == ".xdmf" and path.is_file():
        items = _first_grid(path).iterfind(".//DataItem[@Format='HDF']")
        files += sorted({path.parent / (item.text or "").split(":")[0].strip() for item in items})
    for file in files:
        if not file.is_file():
            raise InputError(f"The mesh file '{file}' does not exist. Check its path.")
    return files


def _broken(path: Path, cause: object) -> InputError:
    return InputError(f"The mesh file '{path}' cannot be read ({cause}). Export it again.")


def _read_gmsh(path: Path, comm: MPI.Comm) -> _Pieces:
    with together(comm):
        pieces = _parse_gmsh(path) if comm.rank == 0 else None
    empty = on_root(comm, lambda: pieces and (*pieces[:2], pieces[2][:0], pieces[3][:0]))
    assert empty is not None
    return pieces or empty


def _parse_gmsh(path: Path) -> _Pieces:
    # Not the gmsh module: it would run a script that is named like a mesh.
    import meshio

    try:
        with contextlib.redirect_stderr(io.StringIO()):
            data = meshio.gmsh.read(path)
        dim = max(block.dim for block in data.cells)
    except Exception as error:  # meshio lets whatever its parser meets escape
        raise _broken(path, str(error) or "it is not a whole gmsh mesh") from None
    kinds = sorted({block.type for block in data.cells if block.dim == dim})
    if len(kinds) > 1 or kinds[0] not in _GMSH_CELLS:
        raise InputError(
            f"The mesh file '{path}' has cells of type {' and '.join(kinds)}. "
            f"Give it one type from: {', '.join(_GMSH_CELLS)}."
        )
    cell_type, degree = _GMSH_CELLS[kinds[0]]
    cells = data.cells_dict[kinds[0]].astype(np.int64)
    if (cells < 0).any():
        raise _broken(path, "a cell has a node that is missing")
    # Format 2 lists a cell once for each physical group that holds it.
    cells = cells[np.sort(np.unique(cells, axis=0, return_index=True)[1])]
    used, renumbered = np.unique(cells, return_inverse=True)
    order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(cell_type), cells.shape[1])
    return cell_type, degree, renumbered.reshape(cells.shape)[:, order], data.points[used]


def _first_grid(path: Path) -> ElementTree.Element:
    try:
        grid = ElementTree.parse(path).find("Domain/Grid[Topology]")
    except ElementTree.ParseError as error:
        raise _broken(path, error) from None
    if grid is None:
        raise _broken(path, "it holds no grid")
    return grid


def _read_xdmf(path: Path, comm: MPI.Comm) -> _Pieces:
    name = on_root(comm, lambda: _first_grid(path).get("Name", ""))
    data_files = [file.name for file in on_root(comm, lambda: mesh_files(path))[1:]]
    if data_files and (sibling := path.with_suffix(".h5").name) not in data_files:
        raise InputError(
            f"The mesh file '{path}' keeps its data in {data_files[0]}, and DOLFINx looks in "
            f"{sibling}. Give the XDMF file the name of its data file."
        )
    encodings = dolfinx.io.XDMFFile.Encoding
    encoding = encodings.HDF5 if data_files else encodings.ASCII
    try:
        with _without_stderr(), dolfinx.io.XDMFFile(comm, path, "r", encoding=encoding) as file:
            cell_type, degree = file.read_cell_type(name)
            cells, x = file.read_topology_data(name), file.read_geometry_data(name)
    except (RuntimeError, ValueError) as error:
        raise _broken(path, error) from None
    return cell_type.name, degree, cells, x


@contextlib.contextmanager
def _without_stderr() -> Iterator[None]:
    """HDF5 prints a stack trace for a file that it cannot read."""
    original = os.dup(2)
    try:
        with Path(os.devnull).open("w") as null:
            os.dup2(null.fileno(), 2)
        yield
    finally:
        os.dup2(original, 2)
        os.close(original)
