"""The stage solver for uniform boxes, where fast transforms diagonalise the mixed Laplacian.

With A = M⁻¹L and the fluxes and μ eliminated, the stage equation for the weight a is

    φ − known + a M⁻¹(Tφ − s) + a d A (M⁻¹f(φ) + κAφ) = 0.

It is multiplied by the inverse of P = 1 + a d A (c + κA), its Jacobian for F'' = c and no flow.
"""

import functools
import math

import numpy as np
from petsc4py import PETSc

from dolfinx_ch.discretisations import MixedDG, nodes
from dolfinx_ch.discretisations.assembly import multiply
from dolfinx_ch.meshes.box import box_of
from dolfinx_ch.meshes.cells import owned_cell_numbers
from dolfinx_ch.meshes.grid import Box
from dolfinx_ch.meshes.slabs import Delivery, Slabs
from dolfinx_ch.solvers.modes import IntervalModes
from dolfinx_ch.solvers.newton import Shell, Stage, StageSolver
from dolfinx_ch.solvers.options import Options
from dolfinx_ch.support import parallel


class BoxModes:
    """The eigenvectors of A: a product of those along each axis."""

    def __init__(self, scheme: MixedDG, box: Box) -> None:
        per_cell = scheme.degree + 1
        self._axes = [
            IntervalModes(count, spacing, scheme.degree, periodic)
            for count, spacing, periodic in zip(box.cells, box.spacing, box.periodic, strict=True)
        ]
        self._slabs = Slabs(scheme.comm, box.cells, per_cell)
        # Gauss points are far enough apart for this to give their order along each axis.
        within = (nodes.reference_nodes(scheme.space) * per_cell).astype(np.int64)
        cells = np.unravel_index(owned_cell_numbers(scheme.mesh), box.cells)
        indices = [cell[:, None] * per_cell + at for cell, at in zip(cells, within.T, strict=True)]
        places = np.ravel_multi_index(indices, self._slabs.shape).ravel()
        self._delivery = Delivery(scheme.comm, places, self._slabs.row_offsets)
        weights = self._axes[0].root_weights[within].prod(axis=1)
        self._weights = np.tile(weights, len(cells[0])) if np.ptp(weights) > 1e-8 else None

        spectra = [axis.eigenvalues for axis in self._axes]
        spectra[1] = spectra[1][self._slabs.my_columns]
        self.eigenvalues = functools.reduce(np.add.outer, spectra)

    def forward(self, values: np.ndarray) -> np.ndarray:
        if self._weights is not None:
            values = values * self._weights
        array = self._delivery.deliver(values).reshape(self._slabs.row_shape)
        for axis in range(1, len(self._axes)):
            array = self._axes[axis].transform(array, axis, inverse=False)
        return self._axes[0].transform(self._slabs.to_columns(array), 0, inverse=False)

    def backward(self, amplitudes: np.ndarray) -> np.ndarray:
        array = self._slabs.to_rows(self._axes[0].transform(amplitudes, 0, inverse=True))
        for axis in range(1, len(self._axes)):
            array = self._axes[axis].transform(array, axis, inverse=True)
        values = self._delivery.collect(array.ravel())
        return values if self._weights is None else values / self._weights


class Tensor(StageSolver):
    estimates_error = True

    def __init__(self, scheme: MixedDG, options: Options) -> None:
        super().__init__(scheme, options)
        box = box_of(scheme.mesh)
        assert box is not None
        self._modes = BoxModes(scheme, box)
        # All cells are alike, and Gauss points make M diagonal.
        per_cell, weights = scheme.basis.shape[1], scheme.quadrature.weights[0]
        self._fractions = weights / weights.sum()
        self._projection = scheme.basis * weights[:, None] / scheme.node_volumes[:per_cell]
        products = self._projection[:, :, None] * scheme.basis[:, None, :]
        self._curvature_projection = products.reshape(len(weights), -1)

        # M⁻¹W − c, as a matrix that reads its cell blocks straight from our array.
        count = len(scheme.node_volumes)
        self._blocks = np.zeros((count // per_cell, per_cell**2))
        index = np.arange(count + 1, dtype=PETSc.IntType)
        columns = np.repeat(index[:-1].reshape(-1, per_cell), per_cell, axis=0).ravel()
        self._excess = PETSc.Mat().createAIJWithArrays(
            (count, count), (index * per_cell, columns, self._blocks.ravel()), comm=PETSc.COMM_SELF
        )

    def laplacian(self, values: np.ndarray) -> np.ndarray:
        modes = self._modes
        return self.scheme.node_volumes * modes.backward(modes.eigenvalues * modes.forward(values))

    def diffusion(self, mu: np.ndarray) -> np.ndarray:
        return self.scheme.material.mobility_scale * self.laplacian(mu)

    def start(self, stage: Stage) -> np.ndarray:
        self._shift: float | None = None
        known = stage.known
        if self.scheme.source:
            known = known + stage.weight * self.scheme.source.values / self.scheme.node_volumes
        self._known = self._modes.forward(known)
        return stage.guess

    def residual(self, x: np.ndarray) -> np.ndarray:
        nodes.assign(self.scheme.phi, x)
        _, slope, self._curvature = self.scheme.material.potential()
        if self._shift is None:
            self._set_up()
        excess = (slope @ self._projection).ravel() - self._shift * x
        return x + self._modes.backward(self._amplitudes(x, excess) - self._known)

    def jacobian(self, sizes: tuple[int, int]) -> PETSc.Mat:
        return Shell(self._apply_jacobian).as_matrix(self.comm, sizes)

    def _apply_jacobian(self, x: np.ndarray) -> np.ndarray:
        result = self._modes.backward(self._amplitudes(x, multiply(self._excess, x)))
        result += x
        return result

    def linearise(self) -> None:
        np.matmul(self._curvature - self._shift, self._curvature_projection, out=self._blocks)

    def _set_up(self) -> None:
        """Choose c, the mean of F'' unless that would bring P near to singular."""
        scheme, eigenvalues = self.scheme, self._modes.eigenvalues
        diffusivity = self.stage.weight * scheme.material.mobility_scale
        cell_count = scheme.size // scheme.basis.shape[1]
        mean = parallel.total(self.comm, self._curvature @ self._fractions) / cell_count
        self._shift = max(mean, -math.sqrt(scheme.kappa / diffusivity))
        diffusion = diffusivity * eigenvalues
        self._inverse = 1 / (1 + diffusion * (self._shift + scheme.kappa * eigenvalues))
        self._diffusion = diffusion * self._inverse
        self._known *= self._inverse

    def _amplitudes(self, x: np.ndarray, excess: np.ndarray) -> np.ndarray:
        """P⁻¹(a d A excess + a M⁻¹T x), mode by mode."""
        scheme = self.scheme
        amplitudes = self._modes.forward(excess)
        amplitudes *= self._diffusion
        if scheme.transport:
            carried = self.stage.weight * (scheme.transport @ x) / scheme.node_volumes
            amplitudes += self._inverse * self._modes.forward(carried)
        return amplitudes
