"""Checkpoints, which load on any number of ranks. docs/output.md gives the format."""

import json
import math
import os
import struct
import zlib
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from dolfinx_ch.discretisations import nodes
from dolfinx_ch.meshes.box import box_of
from dolfinx_ch.meshes.cells import cell_nodes, global_cell_count, owned_cell_numbers
from dolfinx_ch.meshes.slabs import Delivery
from dolfinx_ch.output.atomic import draft_of
from dolfinx_ch.simulation.history import Row
from dolfinx_ch.simulation.simulation import Simulation
from dolfinx_ch.stepping.stepper import State
from dolfinx_ch.support import parallel
from dolfinx_ch.support.errors import InputError, warn

FORMAT = 1
_MAGIC = b"dolfinx-ch checkpoint\n"
_PREFIX = struct.Struct("<IQI")  # format, header length, header CRC-32


def save_checkpoint(simulation: Simulation, path: str | os.PathLike) -> None:
    """Write all that a run needs to go on. An older file stays whole until the new one is."""
    path, comm = Path(path), simulation.mesh.comm
    simulation._adopt_changes()
    evolution, scheme = simulation._evolution, simulation._scheme
    state, controller = evolution.state, evolution.controller
    fields = (state.phi, state.diffusion, state.acceleration)
    records = [nodes.by_cell(scheme.space, values) for values in fields]
    delivery, first = _in_cell_order(simulation)
    block = delivery.deliver(np.hstack([*records, _centres(simulation)])).astype("<f8")
    contents = {
        "discretisation": _identity(simulation),
        "model": _model_sizes(simulation, state.phi),
        "mobility_floor": float(scheme.coefficients.mobility_floor.value),
        "time": state.time,
        "mass": state.mass,
        "free_energy": evolution.energy.value,
        "step": controller.step,
        "fixed_step": controller.fixed,
        "previous_error": controller.previous_error,
        "columns": Row._fields,
        "history": evolution.rows,
        "checksum": _checksum(comm, block, first),
    }
    header = json.dumps(contents).encode() if comm.rank == 0 else b""
    head = _MAGIC + _PREFIX.pack(FORMAT, len(header), zlib.crc32(header)) + header
    draft = draft_of(path)
    try:
        start = parallel.on_root(comm, lambda: draft.write_bytes(head))
        with parallel.together(comm), draft.open("rb+") as file:
            file.seek(start + first * block.shape[1] * 8)
            file.write(block.tobytes())
            file.flush()
            os.fsync(file.fileno())
        parallel.on_root(comm, lambda: draft.replace(path))
    finally:
        if comm.rank == 0:
            draft.unlink(missing_ok=True)


def load_checkpoint(simulation: Simulation, path: str | os.PathLike) -> None:
    """Put a saved state, step controller and history into a simulation on the same mesh."""
    path, comm = Path(path), simulation.mesh.comm
    evolution, scheme = simulation._evolution, simulation._scheme
    saved, start = parallel.on_root(comm, lambda: _read_header(path))
    for key, ours in _identity(simulation).items():
        if (theirs := saved["discretisation"][key]) != ours and None not in (theirs, ours):
            raise _foreign(path, f"it has {key} = {theirs}, and this simulation has {ours}")

    delivery, first = _in_cell_order(simulation)
    per_cell = scheme.basis.shape[1]
    width = 3 * per_cell + scheme.dim
    with parallel.together(comm):
        if path.stat().st_size != start + global_cell_count(simulation.mesh) * width * 8:
            raise _damaged(path, "its length is wrong")
        numbers = np.fromfile(path, "<f8", delivery.size * width, offset=start + first * width * 8)
    block = numbers.reshape(-1, width)
    if _checksum(comm, block, first) != saved["checksum"]:
        raise _damaged(path, "its fields fail their checksum")
    *records, centres = np.split(delivery.collect(block), per_cell * np.arange(1, 4), axis=1)
    if parallel.largest(comm, abs(centres - _centres(simulation))) > 1e-6 * scheme.cell_size:
        raise _foreign(path, "its cells lie elsewhere")

    phi, diffusion, acceleration = (nodes.averaged_over_cells(scheme.space, r) for r in records)
    evolution.set_state(State(saved["time"], phi, diffusion, acceleration, saved["mass"]))
    energy = evolution.energy
    same_model = np.allclose(
        saved["model"], _model_sizes(simulation, phi), rtol=1e-9, atol=0
    ) and math.isclose(saved["free_energy"], energy.value, abs_tol=100 * energy.round_off)
    if not same_model:
        warn(
            f"The checkpoint '{path}' was written with another kappa, potential or mobility. "
            "The run goes on from its field and history, with the present ones."
        )
        scheme.material.renew_floor(phi)
        evolution.start_from(saved["time"], phi)
    elif simulation.model.mobility_floor is None:
        scheme.coefficients.mobility_floor.value = saved["mobility_floor"]
    evolution.rows = [Row(**dict(zip(saved["columns"], r, strict=True))) for r in saved["history"]]
    controller = evolution.controller
    if controller.fixed in (None, saved["fixed_step"]):
        controller.step, controller.previous_error = saved["step"], saved["previous_error"]
    simulation._publish()


def _identity(simulation: Simulation) -> dict[str, Any]:
    topology, box = simulation.mesh.topology, box_of(simulation.mesh)
    return {
        "cell_type": topology.cell_name(),
        "cells": global_cell_count(simulation.mesh),
        "facets": topology.index_map(topology.dim - 1).size_global,
        "periodic": box and list(box.periodic),
        "scheme": simulation._scheme_name,
        "degree": simulation._scheme.degree,
    }


def _model_sizes(simulation: Simulation, phi: np.ndarray) -> list[float]:
    return [simulation.model.kappa, simulation._scheme.material.typical_mobility(phi)]


def _centres(simulation: Simulation) -> np.ndarray:
    return cell_nodes(simulation.mesh).mean(axis=1)


def _in_cell_order(simulation: Simulation) -> tuple[Delivery, int]:
    """The move to one run of consecutive cells per rank, and the number of our first cell."""
    mesh = simulation.mesh
    offsets = parallel.shares(global_cell_count(mesh), mesh.comm.size)
    return Delivery(mesh.comm, owned_cell_numbers(mesh), offsets), int(offsets[mesh.comm.rank])


def _checksum(comm: MPI.Comm, block: np.ndarray, first_cell: int) -> int:
    places = first_cell * block.shape[1] + np.arange(block.size)
    hashes = parallel.scramble(block.ravel().view("<u8") ^ parallel.scramble(places))
    return sum(parallel.from_all(comm, int(hashes.sum()))) % 2**64


def _read_header(path: Path) -> tuple[dict[str, Any], int]:
    if not path.is_file():
        raise InputError(f"There is no checkpoint file at '{path}'. Check its path.")
    with path.open("rb") as file:
        magic, prefix = file.read(len(_MAGIC)), file.read(_PREFIX.size)
        if magic != _MAGIC or len(prefix) != _PREFIX.size:
            raise _damaged(path, "it does not start as a checkpoint does")
        version, length, crc = _PREFIX.unpack(prefix)
        if version != FORMAT:
            raise InputError(
                f"The checkpoint '{path}' has format {version}, and this dolfinx-ch reads format "
                f"{FORMAT}. Upgrade dolfinx-ch."
            )
        header = file.read(min(length, path.stat().st_size))
        if zlib.crc32(header) != crc:
            raise _damaged(path, "its header fails its checksum")
        return json.loads(header), file.tell()


def _damaged(path: Path, cause: str) -> InputError:
    return InputError(
        f"The checkpoint '{path}' is damaged: {cause}. Restore a copy, or run the case anew."
    )


def _foreign(path: Path, cause: str) -> InputError:
    return InputError(
        f"The checkpoint '{path}' is for another mesh or scheme: {cause}. "
        "Use the mesh, scheme and degree that wrote it."
    )
