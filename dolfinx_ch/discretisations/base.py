"""What all schemes share: the phase field, its mass, its energy and its forcing."""

import abc
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from petsc4py import PETSc

from dolfinx_ch.discretisations import assembly, nodes
from dolfinx_ch.discretisations.assembly import Matrix, Term, Vector
from dolfinx_ch.discretisations.coefficients import Coefficients
from dolfinx_ch.discretisations.elements import gauss_element
from dolfinx_ch.discretisations.material import Material
from dolfinx_ch.discretisations.operators import measure, upwind_transport
from dolfinx_ch.meshes.cells import global_cell_count
from dolfinx_ch.physics.model import Model
from dolfinx_ch.support import parallel
from dolfinx_ch.support.errors import InputError


@dataclass(frozen=True)
class Energy:
    """The free energy of a field, its round-off, and its gradient: the load Mμ."""

    value: float
    round_off: float
    gradient: np.ndarray
    least_curvature: float
    greatest_curvature: float


class Discretisation(abc.ABC):
    """The system M dφ/dt = −K(φ)μ − Tφ + s, with Mμ = f(φ) + κLφ.

    Arrays hold the unknowns that this rank owns. A load is an array of integrals against the
    basis functions, such as Mφ.
    """

    degrees: ClassVar[tuple[int, ...]]
    default_degree: ClassVar[int] = 1
    continuous: ClassVar[bool] = False

    def __init__(self, mesh: Mesh, model: Model, degree: int) -> None:
        self.mesh, self.comm, self.dim = mesh, mesh.comm, mesh.topology.dim
        self.degree = degree
        cell = mesh.topology.cell_name()
        element = ("Lagrange", self.degree) if self.continuous else gauss_element(cell, self.degree)
        self.space = fem.functionspace(mesh, element)
        self.size = self.space.dofmap.index_map.size_global
        self.phi, self.mu = fem.Function(self.space), fem.Function(self.space)
        self.coefficients = coefficients = Coefficients(model, self.phi)
        self.kappa = model.kappa

        # Exact for a quartic potential, and for the flux mass, on undistorted cells.
        quadrature_degree = max(4 * self.degree, 2)
        self.dx, self.dS, self.ds = (
            measure(k, mesh, quadrature_degree) for k in ("dx", "dS", "ds")
        )
        self.quadrature = nodes.Quadrature(mesh, quadrature_degree)
        self.basis = nodes.basis_at(self.space, self.quadrature.points)
        self.material = Material(coefficients, self.phi, self.quadrature.points)

        self.trial, self.test = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.mass_matrix = Matrix(self.trial * self.test * self.dx)
        self.transport: Matrix | None = None
        self.source: Vector | None = None
        self._top_speed: float | None = None
        if coefficients.velocity is not None:
            self.transport = Matrix(
                self.transport_form(coefficients.velocity, self.trial, self.test)
            )
        if coefficients.source is not None:
            # Sources may be steep on the scale of a cell, and are assembled only once per stage.
            finer = measure("dx", mesh, quadrature_degree + 4)
            self.source = Vector(coefficients.source * self.test * finer)

        self.node_volumes = self.load(np.ones_like(self.quadrature.weights))
        self.volume = parallel.total(self.comm, self.node_volumes)
        self.cell_size = (self.volume / global_cell_count(mesh)) ** (1 / self.dim)

    @classmethod
    def checked_degree(cls, degree: Any) -> int:
        if degree is None:
            return cls.default_degree
        if isinstance(degree, bool) or degree not in cls.degrees:
            valid = ", ".join(map(str, cls.degrees))
            raise InputError(f"degree = {degree!r}: for this scheme choose from {valid}.")
        return int(degree)

    @property
    @abc.abstractmethod
    def equations(self) -> dict[fem.Function, list[Term]]:
        """For each field, the terms of its equation. That of φ lacks only M dφ/dt."""

    @abc.abstractmethod
    def laplacian(self, values: np.ndarray) -> np.ndarray:
        """The load Lφ of −Δφ."""

    @abc.abstractmethod
    def diffusion(self, mu: np.ndarray) -> np.ndarray:
        """The load K(φ)μ of −∇·(d∇μ), at the current `phi`."""

    def transport_form(self, velocity: Any, phi: Any, test: Any) -> ufl.Form:
        wind = velocity if self.coefficients.velocity is None else self.coefficients.velocity
        dS = None if self.continuous else self.dS
        return upwind_transport(velocity, phi, test, wind, self.dx, dS)

    def forcing_terms(self) -> list[Term]:
        """∇·(uφ) − S."""
        terms = [assembly.linear(self.transport, self.phi)] if self.transport else []
        if source := self.source:
            terms.append(Term(-1.0, lambda: source.values, {}))
        return terms

    def set_time(self, time: float) -> None:
        self.coefficients.time.value = time
        for item in (self.transport, self.source):
            if item:
                item.expire()
        if self.transport and self.transport.varies:
            self._top_speed = None

    def top_speed(self) -> float:
        if self._top_speed is None:
            self._top_speed = parallel.largest(self.comm, self._speed()) if self.transport else 0.0
        return self._top_speed

    def courant(self, duration: float) -> float:
        """The most cells that the flow crosses in `duration`."""
        return duration * self.top_speed() / self.cell_size

    @functools.cached_property
    def _speed(self) -> nodes.Sampler:
        velocity = self.coefficients.velocity
        speed = ufl.sqrt(ufl.dot(velocity, velocity))
        return nodes.Sampler(self.mesh, speed, nodes.reference_nodes(self.space))

    def mass(self, values: np.ndarray) -> float:
        return parallel.total(self.comm, self.node_volumes * values)

    def load(self, integrand: np.ndarray) -> np.ndarray:
        """The load of values at the quadrature points."""
        loads = (self.quadrature.weights * integrand) @ self.basis
        return nodes.summed_over_cells(self.space, loads) if self.continuous else loads.ravel()

    def project(self, load: np.ndarray) -> np.ndarray:
        """M⁻¹ load."""
        if self.continuous:
            return assembly.solve_mass(self.mass_matrix.mat, load)
        return assembly.multiply(self.inverse_mass, load)

    @functools.cached_property
    def inverse_mass(self) -> PETSc.Mat:
        """M⁻¹ of a discontinuous space, cell by cell."""
        return assembly.block_inverse(self.mass_matrix.mat, self.basis.shape[1])

    def energy(self, values: np.ndarray, laplacian: Callable[[np.ndarray], np.ndarray]) -> Energy:
        """∫ F + κ/2 |∇φ|², for which solvers may have a faster `laplacian` than ours."""
        nodes.assign(self.phi, values)
        potential, slope, curvature = self.material.potential()
        variation = values - self.mass(values) / self.volume
        gradient_load = self.kappa * laplacian(variation)
        gradient_density = variation * gradient_load / 2
        bulk = self.quadrature.weights * potential
        # F may cancel internally, so the curvature stands in for the size of its terms.
        size = parallel.rms(self.comm, values)
        magnitudes = abs(bulk).sum() + abs(gradient_density).sum()
        magnitudes += size**2 * np.vdot(self.quadrature.weights, abs(curvature))
        return Energy(
            value=parallel.total(self.comm, bulk.sum() + gradient_density.sum()),
            round_off=4 * np.finfo(float).eps * parallel.total(self.comm, magnitudes),
            gradient=self.load(slope) + gradient_load,
            least_curvature=parallel.smallest(self.comm, curvature),
            greatest_curvature=parallel.largest(self.comm, curvature),
        )
