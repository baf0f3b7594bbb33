"""Checks that the mesh, the flow and the initial field suit the model."""

import math

import numpy as np
import ufl
from dolfinx import fem

from dolfinx_ch.discretisations import Discretisation
from dolfinx_ch.discretisations.assembly import compiled
from dolfinx_ch.meshes.cells import cell_nodes
from dolfinx_ch.physics.model import Model
from dolfinx_ch.physics.potentials import OfFraction
from dolfinx_ch.support import parallel
from dolfinx_ch.support.errors import InputError, warn

_LEAST_NODES_PER_WIDTH = 2
_MOST_WIDTHS_PER_CELL = 1000
_WALL_TOLERANCE = 1e-6


def check_fraction(scheme: Discretisation, model: Model, values: np.ndarray) -> None:
    low, high = parallel.smallest(scheme.comm, values), parallel.largest(scheme.comm, values)
    if isinstance(model.potential, OfFraction) and (low < 0 or high > 1):
        warn(
            f"The initial phi spans {low:.3g} to {high:.3g}, and in this potential it is a "
            "fraction. Start between 0 and 1."
        )


class Resolution:
    """Compares the coarsest cell with the interface width, 2√(2κ/|F''|) at the spinodal's centre.

    For the default potential that is 2√2 ε, over which the steepest slope joins the two phases.
    """

    def __init__(self, scheme: Discretisation) -> None:
        self._scheme = scheme
        self.cell_size = parallel.largest(scheme.comm, np.ptp(cell_nodes(scheme.mesh), axis=1))
        self.width = math.inf
        self._warned = False
        self._narrow(scheme.material.least_curvature)
        if self.cell_size > _MOST_WIDTHS_PER_CELL * self.width:
            raise InputError(
                f"{self._comparison()} No answer on this mesh has a meaning. Check that the mesh "
                "size, kappa and the potential are in the same units."
            )

    def check(self, least_curvature: float) -> None:
        self._narrow(least_curvature)
        nodes_per_cell = self._scheme.degree + (not self._scheme.continuous)
        needed = self.width * nodes_per_cell / _LEAST_NODES_PER_WIDTH
        if self.cell_size > needed and not self._warned:
            self._warned = True
            warn(
                f"{self._comparison()} Interfaces will stick to the mesh. Use cells of at most "
                f"{needed:.3g}, a higher degree, or a larger kappa."
            )

    def _narrow(self, curvature: float) -> None:
        if curvature < 0:
            self.width = min(self.width, 2 * math.sqrt(-2 * self._scheme.kappa / curvature))

    def _comparison(self) -> str:
        return (
            f"The mesh is too coarse: the cell size is {self.cell_size:.3g} and the interface "
            f"width is {self.width:.3g}."
        )


class WallFlow:
    """Reports, once, a velocity that crosses a no-flux wall."""

    def __init__(self, scheme: Discretisation) -> None:
        self._scheme, self._form = scheme, None
        if (velocity := scheme.coefficients.velocity) is not None:
            normal_speed = abs(ufl.dot(velocity, ufl.FacetNormal(scheme.mesh)))
            self._area = self._integral(compiled(1.0 * scheme.ds))
            self._form = compiled(normal_speed * scheme.ds) if self._area else None

    def check(self) -> None:
        if self._form is None:
            return
        scheme, crossing = self._scheme, self._integral(self._form) / self._area
        if crossing > 0 and crossing > _WALL_TOLERANCE * (speed := scheme.top_speed()):
            self._form = None
            warn(
                f"The velocity crosses a no-flux wall: its mean normal speed there is "
                f"{crossing:.3g}, and its top speed is {speed:.3g}. Nothing leaves the domain, so "
                "phi piles up at the wall. Make the velocity tangential, or that side periodic."
            )
        elif scheme.transport and not scheme.transport.varies:
            self._form = None

    def _integral(self, form: fem.Form) -> float:
        return parallel.total(self._scheme.comm, fem.assemble_scalar(form))
