"""Weak-form terms that the schemes share."""

from typing import Any

import ufl
from ufl import avg, dot, grad, inner, jump


class Weighted:
    """A measure with the weight that symmetry gives it: ``integrand * dx``."""

    def __init__(self, measure: ufl.Measure, weight: Any) -> None:
        self.plain, self._weight = measure, weight
        self.domain = measure.ufl_domain()

    def __call__(self, part: int) -> "Weighted":
        return Weighted(self.plain(part), self._weight)

    def __rmul__(self, integrand: Any) -> ufl.Form:
        is_interior = self.plain.integral_type() == "interior_facet"
        weight = self._weight("+") if is_interior and callable(self._weight) else self._weight
        return integrand * weight * self.plain


def upwind_transport(
    velocity: Any, phi: Any, test: Any, wind: Any, dx: Weighted, dS: Weighted | None
) -> ufl.Form:
    """−⟨∇ψ, uφ⟩ + ∫ ⟦uψ⟧ φ̃ dS, with φ̃ the value upstream of `wind`.

    The normal velocity is averaged, so mass is conserved even where u jumps. Continuous
    spaces pass no `dS`.
    """
    form = -dot(grad(test), velocity) * phi * dx
    if dS is None:
        return form
    normal = ufl.FacetNormal(dx.domain)("+")
    upstream = avg(phi) + ufl.sign(dot(avg(wind), normal)) * jump(phi) / 2
    return form + dot(avg(velocity), normal) * jump(test) * upstream * dS


def upwind_advection(
    velocity: Any, phi: Any, test: Any, wind: Any, dx: Weighted, dS: Weighted | None
) -> ufl.Form:
    """⟨ψ, u·∇φ⟩ − ∫ u·n ⟦φ⟧ ψ̃ dS, with ψ̃ the value downstream of `wind`."""
    form = test * dot(velocity, grad(phi)) * dx
    if dS is None:
        return form
    normal = ufl.FacetNormal(dx.domain)("+")
    downstream = avg(test) - ufl.sign(dot(avg(wind), normal)) * jump(test) / 2
    return form - dot(avg(velocity), normal) * jump(phi) * downstream * dS


def facet_stretch(domain: Any) -> Any:
    """A facet's area over its reference's."""
    is_point = ufl.FacetNormal(domain).ufl_shape == (1,)
    return 1.0 if is_point else abs(ufl.geometry.FacetJacobianDeterminant(domain))


def cell_height(domain: Any) -> Any:
    """The cell's volume over the facet's area."""
    height = abs(ufl.JacobianDeterminant(domain)) / facet_stretch(domain)
    if domain.ufl_cargo().topology.cell_type.name in ("triangle", "tetrahedron"):
        height /= ufl.FacetNormal(domain).ufl_shape[0]
    return height


def interior_penalty(
    u: Any, test: Any, penalty: float, dx: Weighted, dS: Weighted, weight: Any = 1.0
) -> ufl.Form:
    """⟨k∇u, ∇ψ⟩ + ∫ k (η/h ⟦u⟧⟦ψ⟧ − ⟦u⟧{∂ₙψ} − {∂ₙu}⟦ψ⟧) dS, for a weight k and penalty η.

    h is the mean cell height. On facets k is the harmonic mean.
    """
    normal = ufl.FacetNormal(dx.domain)("+")
    facet_terms = (
        penalty / avg(cell_height(dx.domain)) * jump(u) * jump(test)
        - jump(u) * dot(avg(grad(test)), normal)
        - dot(avg(grad(u)), normal) * jump(test)
    )
    facet_weight = weight if isinstance(weight, float) else 1 / avg(1 / weight)
    return weight * inner(grad(u), grad(test)) * dx + facet_weight * facet_terms * dS


def wall_penalty(u: Any, test: Any, penalty: float, ds: Weighted) -> ufl.Form:
    """What `interior_penalty` gains on a wall where u is fixed (Nitsche's terms)."""
    normal = ufl.FacetNormal(ds.domain)
    consistency = u * dot(grad(test), normal) + dot(grad(u), normal) * test
    return (penalty / cell_height(ds.domain) * u * test - consistency) * ds
