"""Discretisations in space: the UFL forms, mass and energy."""

from dolfinx_ch.discretisations.base import Discretisation
from dolfinx_ch.discretisations.mixed_dg import MixedDG
from dolfinx_ch.discretisations.primal import ContinuousGalerkin, InteriorPenalty

SCHEMES: dict[str, type[Discretisation]] = {
    "mixed-dg": MixedDG,
    "cg": ContinuousGalerkin,
    "interior-penalty": InteriorPenalty,
}
