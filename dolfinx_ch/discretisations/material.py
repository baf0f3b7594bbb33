"""Values of the potential and the mobility."""

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ch.discretisations import nodes
from dolfinx_ch.discretisations.coefficients import Coefficients
from dolfinx_ch.meshes.cells import owned_cell_numbers
from dolfinx_ch.support import parallel
from dolfinx_ch.support.errors import InputError

# Smaller floors barely change a result, and Newton's method stalls on their kink.
_RELATIVE_FLOOR = 1e-4
_SCAN_POINTS = 33


class Material:
    """F and d of the current `phi`, as [owned cell, quadrature point]."""

    def __init__(self, coefficients: Coefficients, phi: fem.Function, points: np.ndarray) -> None:
        self._coefficients, self._phi = coefficients, phi
        mesh = phi.function_space.mesh
        self._comm = mesh.comm
        self._floor_is_default = not coefficients.mobility_floor.value
        laws = [
            coefficients.potential,
            coefficients.potential_slope,
            coefficients.potential_curvature,
        ]
        if coefficients.mobility_varies:
            laws.append(coefficients.unfloored_mobility)
        self._sample = nodes.Sampler(mesh, ufl.as_vector(laws), points)
        # Set by `survey`: the largest mobility, and the range of F'', between the initial extremes.
        self.mobility_scale = self.least_curvature = self.greatest_curvature = np.nan

    def potential(self) -> np.ndarray:
        """F, F' and F''."""
        return np.moveaxis(self._sample(), -1, 0)[:3]

    def mobility(self) -> np.ndarray:
        """d, with its floor, for a mobility that varies."""
        return np.maximum(self._sample()[..., 3], self._coefficients.mobility_floor.value)

    def survey(self, values: np.ndarray) -> None:
        """Check that the laws are defined for the initial field, and find their sizes."""
        comm, coefficients = self._comm, self._coefficients
        low, high = parallel.smallest(comm, values), parallel.largest(comm, values)
        nodes.assign(self._phi, values)
        samples = self._sample()
        names = ("potential", "potential's derivative", "potential's second derivative", "mobility")
        for name, law in zip(names, np.moveaxis(samples, -1, 0), strict=False):
            if parallel.anywhere(comm, not np.isfinite(law).all()):
                raise InputError(
                    f"The {name} is not finite for the initial phi, which spans {low:.6g} to "
                    f"{high:.6g} and may overshoot that between nodes. Start inside its domain; "
                    "for logarithms use flory_huggins, which is defined for every phi."
                )
        table = self._scan(values, samples)
        self.least_curvature = parallel.smallest(comm, table[:, 2])
        self.greatest_curvature = parallel.largest(comm, table[:, 2])
        if not coefficients.mobility_varies:
            self.mobility_scale = coefficients.mobility
            return
        floor = float(coefficients.mobility_floor.value)
        self.mobility_scale = max(parallel.largest(comm, table[:, 3]), floor)
        if self.mobility_scale <= 0:
            raise InputError(
                f"The mobility is not positive anywhere for phi from {low:.6g} to {high:.6g}. "
                "Check its sign, or set mobility_floor."
            )
        coefficients.mobility_floor.value = floor or _RELATIVE_FLOOR * self.mobility_scale

    def renew_floor(self, values: np.ndarray) -> None:
        """Let a default floor follow a mobility whose coefficients have changed."""
        if self._floor_is_default and self._coefficients.mobility_varies:
            nodes.assign(self._phi, values)
            largest = parallel.largest(self._comm, self._scan(values, self._sample())[:, 3])
            if largest > 0:
                self._coefficients.mobility_floor.value = _RELATIVE_FLOOR * largest

    def typical_mobility(self, values: np.ndarray) -> float:
        """The root mean square of d for this field, without the floor."""
        if not self._coefficients.mobility_varies:
            return self._coefficients.mobility
        nodes.assign(self._phi, values)
        return parallel.rms(self._comm, self._sample()[..., 3].ravel())

    def _scan(self, values: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """The finite `samples`, and more across the range of φ, which a sharp start skips."""
        space = self._phi.function_space
        low, high = parallel.smallest(self._comm, values), parallel.largest(self._comm, values)
        scanned = [samples.reshape(-1, samples.shape[-1])]
        first = np.flatnonzero(owned_cell_numbers(space.mesh) == 0)  # the same on any partition
        for level in np.linspace(low, high, _SCAN_POINTS):
            self._phi.x.array[nodes.cell_dofs(space)[first]] = level
            scanned.append(self._sample(first)[:, 0])
        nodes.assign(self._phi, values)
        table = np.concatenate(scanned)
        return table[np.isfinite(table).all(axis=1)]
