"""Weak-form terms that the schemes share."""

from typing import Any

import ufl
from dolfinx.mesh import Mesh
from ufl import avg, dot, grad, inner, jump


def measure(kind: str, mesh: Mesh, degree: int) -> ufl.Measure:
    return ufl.Measure(kind, domain=mesh, metadata={"quadrature_degree": degree})


def upwind_transport(
    velocity: Any, phi: Any, test: Any, wind: Any, dx: ufl.Measure, dS: ufl.Measure | None
) -> ufl.Form:
    """−⟨∇ψ, uφ⟩ + ∫ ⟦uψ⟧ φ̃ dS, with φ̃ the value upstream of `wind`.

    The normal velocity is averaged, so mass is conserved even where u jumps. Continuous
    spaces pass no `dS`.
    """
    form = -dot(grad(test), velocity) * phi * dx
    if dS is None:
        return form
    normal = ufl.FacetNormal(dx.ufl_domain())("+")
    upstream = avg(phi) + ufl.sign(dot(avg(wind), normal)) * jump(phi) / 2
    return form + dot(avg(velocity), normal) * jump(test) * upstream * dS


def interior_penalty(
    u: Any, test: Any, penalty: float, dx: ufl.Measure, dS: ufl.Measure, weight: Any = 1.0
) -> ufl.Form:
    """⟨k∇u, ∇ψ⟩ + ∫ k (η/h ⟦u⟧⟦ψ⟧ − ⟦u⟧{∂ₙψ} − {∂ₙu}⟦ψ⟧) dS, for a weight k and penalty η.

    h is the mean cell volume over the facet area. On facets k is the harmonic mean.
    """
    domain = dx.ufl_domain()
    normal = ufl.FacetNormal(domain)("+")
    dim = normal.ufl_shape[0]
    height = abs(ufl.JacobianDeterminant(domain))
    if dim > 1:
        height /= abs(ufl.geometry.FacetJacobianDeterminant(domain))
    if domain.ufl_cargo().topology.cell_type.name in ("triangle", "tetrahedron"):
        height /= dim
    facet_terms = (
        penalty / avg(height) * jump(u) * jump(test)
        - jump(u) * dot(avg(grad(test)), normal)
        - dot(avg(grad(u)), normal) * jump(test)
    )
    facet_weight = weight if isinstance(weight, float) else 1 / avg(1 / weight)
    return weight * inner(grad(u), grad(test)) * dx + facet_weight * facet_terms * dS
