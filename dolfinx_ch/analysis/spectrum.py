"""The structure factor of a field on a box."""

import functools
import math

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from dolfinx_ch.discretisations import nodes
from dolfinx_ch.meshes.box import box_of
from dolfinx_ch.meshes.cells import owned_cell_numbers
from dolfinx_ch.meshes.slabs import Delivery, Slabs
from dolfinx_ch.solvers.modes import cosine_transform
from dolfinx_ch.support import parallel
from dolfinx_ch.support.errors import InputError


def structure_factor(phi: fem.Function) -> tuple[np.ndarray, np.ndarray]:
    """Wave numbers k, and S(k) = |∫ (φ − mean) exp(−ik·x)|² / volume, averaged over shells.

    It is taken from cell means, with cosine modes along no-flux axes. Each k is the mean wave
    number of its shell.
    """
    wave_numbers, power, width = _modes(phi)
    comm, shells = phi.function_space.mesh.comm, np.rint(wave_numbers / width).astype(int)
    count = int(parallel.largest(comm, shells.astype(float))) + 1
    terms = (np.ones_like(power), wave_numbers, power)
    sums = np.array([np.bincount(shells, term, count) for term in terms], dtype=float)
    comm.Allreduce(MPI.IN_PLACE, sums)
    modes, k, s = sums[:, 1:][:, sums[0, 1:] > 0]
    return k / modes, s / modes


def characteristic_length(phi: fem.Function) -> float:
    """2π / ⟨k⟩, the mean taken over the shells of `structure_factor` and weighted by S(k).

    For many stripes this is near their wavelength. A uniform field has an infinite length.
    """
    k, s = structure_factor(phi)
    return float(2 * np.pi * s.sum() / (k @ s)) if s.any() else math.inf


def _modes(phi: fem.Function) -> tuple[np.ndarray, np.ndarray, float]:
    """This rank's wave numbers, their power, and the least wave number of the box."""
    mesh = nodes.mesh_of(phi)
    if (box := box_of(mesh)) is None:
        raise InputError("The structure factor needs a mesh from box_mesh, with its nodes unmoved.")
    quadrature = nodes.Quadrature(mesh, phi.ufl_element().degree + box.dim)
    values = nodes.values_at(phi, quadrature.points)
    middle = (parallel.smallest(mesh.comm, values) + parallel.largest(mesh.comm, values)) / 2
    integrals = (quadrature.weights * (values - middle)).sum(axis=1)
    slabs = Slabs(mesh.comm, box.cells)
    delivery = Delivery(mesh.comm, owned_cell_numbers(mesh) // len(box.brick), slabs.row_offsets)
    means = delivery.deliver_sums(integrals) / delivery.deliver_sums(quadrature.cell_volumes)

    array = means.reshape(slabs.row_shape)
    for axis in range(1, box.dim):
        array = cosine_transform(array, axis, box.periodic[axis], inverse=False)
    array = cosine_transform(slabs.to_columns(array), 0, box.periodic[0], inverse=False)

    along = [
        2 * np.pi * np.fft.fftfreq(count, length / count)
        if periodic
        else np.pi * np.arange(count) / length
        for count, length, periodic in zip(box.cells, box.size, box.periodic, strict=True)
    ]
    least = min(
        (1 + wraps) * np.pi / length for length, wraps in zip(box.size, box.periodic, strict=True)
    )
    squares = [k**2 for k in along] + [np.zeros(1)] * (box.dim == 1)
    squares[1] = squares[1][slabs.my_columns]
    wave_numbers = np.sqrt(functools.reduce(np.add.outer, squares))
    return wave_numbers.ravel(), array.ravel() ** 2 * box.spacing.prod(), least
