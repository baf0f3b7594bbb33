"""All of a scheme's fields as one system, scaled to the units of φ."""

import math
from collections.abc import Iterator

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from dolfinx_ch.discretisations import Discretisation, MixedDG, nodes
from dolfinx_ch.discretisations.assembly import Matrix, multiply
from dolfinx_ch.solvers.newton import Stage

Fields = dict[fem.Function, np.ndarray]


class CoupledSystem:
    """M (φ − known) / weight + the scheme's terms = 0."""

    def __init__(self, scheme: Discretisation) -> None:
        self.scheme = scheme
        self.fields = list(scheme.equations)
        self._splits = np.cumsum([len(nodes.owned(field)) for field in self.fields])[:-1]
        self._settled = False

    def scale(self, weight: float, curvature: float) -> None:
        """Choose units that make every block of order one, for μ of size `curvature` · φ."""
        scheme = self.scheme
        h, dim, mobility = scheme.cell_size, scheme.dim, scheme.material.mobility_scale
        self.units = {scheme.phi: 1.0, scheme.mu: curvature}
        self.row_units = {scheme.phi: h**dim / weight, scheme.mu: h**dim * curvature}
        if isinstance(scheme, MixedDG):
            sizes = {
                scheme.fluxes.j: math.sqrt(mobility * curvature / weight),
                scheme.fluxes.sigma: math.sqrt(curvature / scheme.kappa),
            }
            for field, size in sizes.items():
                self.units[field], self.row_units[field] = size * h ** (dim - 1), size * h

    def forget(self) -> None:
        self._settled = False

    def start(self, stage: Stage) -> None:
        """Set φ to the guess. The other fields keep the last stage's values, if it converged."""
        self._stage, scheme = stage, self.scheme
        if not self._settled:
            mu = scheme.project(scheme.energy(stage.guess, scheme.laplacian).gradient)
            nodes.assign(scheme.mu, mu)
            if isinstance(scheme, MixedDG):
                nodes.assign(scheme.fluxes.sigma, scheme.gradient(stage.guess))
                nodes.assign(scheme.fluxes.j, np.zeros_like(nodes.owned(scheme.fluxes.j)))
            self._settled = True
        nodes.assign(scheme.phi, stage.guess)

    def unknowns(self) -> np.ndarray:
        return self.pack({field: nodes.owned(field) for field in self.fields})

    def split(self, x: np.ndarray) -> Fields:
        return dict(zip(self.fields, np.split(x, self._splits), strict=True))

    def unpack(self, x: np.ndarray) -> Fields:
        return {field: part * self.units[field] for field, part in self.split(x).items()}

    def pack(self, parts: Fields, units: dict[fem.Function, float] | None = None) -> np.ndarray:
        return np.concatenate([parts[f] / (units or self.units)[f] for f in self.fields])

    def assign(self, x: np.ndarray) -> None:
        for field, values in self.unpack(x).items():
            nodes.assign(field, values)

    def residual(self) -> Fields:
        scheme, stage = self.scheme, self._stage
        rows = {
            field: np.sum([term.factor * term.value() for term in terms], axis=0)
            for field, terms in scheme.equations.items()
        }
        change = nodes.owned(scheme.phi) - stage.known
        rows[scheme.phi] += scheme.mass_matrix @ (change / stage.weight)
        return rows

    def blocks(self) -> Iterator[tuple[fem.Function, fem.Function, float, Matrix]]:
        """The Jacobian, as a sum of (row, column, factor, matrix)."""
        phi = self.scheme.phi
        yield phi, phi, 1 / self._stage.weight, self.scheme.mass_matrix
        for row, terms in self.scheme.equations.items():
            for term in terms:
                for column, matrix in term.blocks.items():
                    yield row, column, term.factor, matrix

    def apply_jacobian(self, parts: Fields) -> Fields:
        rows = {field: np.zeros(len(part)) for field, part in parts.items()}
        for row, column, factor, matrix in self.blocks():
            rows[row] += factor * multiply(matrix.mat, parts[column])
        return rows

    def scaled_blocks(self) -> dict[tuple[fem.Function, fem.Function], PETSc.Mat]:
        """New matrices that hold the scaled Jacobian."""
        scaled: dict[tuple[fem.Function, fem.Function], PETSc.Mat] = {}
        for row, column, factor, matrix in self.blocks():
            factor *= self.units[column] / self.row_units[row]
            if (row, column) in scaled:
                scaled[row, column].axpy(factor, matrix.mat)
            else:
                scaled[row, column] = matrix.mat.copy()
                scaled[row, column].scale(factor)
        return scaled
