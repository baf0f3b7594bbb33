"""The terms that need no flux unknown, and their derivatives, at given fields."""

import numpy as np

from dolfinx_ch.discretisations.base import Discretisation


def mix(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """A matrix, which may vary, times a vector at each point."""
    if len(matrix) == 1:
        return matrix[0] * vector
    return matrix @ vector if matrix.ndim == 2 else np.einsum("ij...,j...->i...", matrix, vector)


class LocalTerms:
    """F′, the forcing S − ∇·(uφ), and the relaxation dμ of fields that are not conserved."""

    def __init__(self, scheme: Discretisation, values: np.ndarray) -> None:
        self._scheme, self._values, material = scheme, values, scheme.material
        self.points = scheme.at_points(values)
        self.bulk = material.potential(self.points)
        self._source, self._source_slopes = None, None
        if material.source_law:
            self._source, self._source_slopes = material.source(self.points)
        self._relaxing = []
        if material.mobility_varies:
            groups = (group for group in material.groups if not group.is_conserved)
            self._relaxing = [(group.fields, *group.evaluate(self.points)) for group in groups]
        # Whether the derivatives below need a change's values at the points.
        self.needs_points = self._source_slopes is not None or bool(self._relaxing)

    def forcing(self) -> np.ndarray | None:
        """Its load, if there is any."""
        transport = self._scheme.transport
        if transport is None:
            return self._source
        return (0 if self._source is None else self._source) - transport(self._values)

    def forcing_change(self, change: np.ndarray, at_points: np.ndarray | None) -> np.ndarray | None:
        scheme, load = self._scheme, None
        if self._source_slopes is not None:
            assert at_points is not None
            load = scheme.load(mix(self._source_slopes, at_points))
        if scheme.transport is not None:
            load = (0 if load is None else load) - scheme.transport(change, with_inflow=False)
        return load

    def source_slopes(self) -> np.ndarray:
        """∫ ∂Sᵢ/∂φⱼ."""
        if self._source_slopes is None:
            return np.zeros((self._scheme.count,) * 2)
        return self._scheme.integrals(self._source_slopes)

    def relaxation(self, mu: np.ndarray, change: np.ndarray | None = None) -> np.ndarray:
        """The load of dμ. With the fields' `change` at the points, its slope at the last μ."""
        scheme, material = self._scheme, self._scheme.material
        if not material.mobility_varies:
            return scheme.weigh(material.mobility * ~material.conserved @ mu)
        load = np.zeros_like(mu)
        if not self._relaxing:
            return load
        at_points = scheme.at_points(mu)
        if change is None:
            self._mu = at_points
        for fields, mobility, slopes in self._relaxing:
            rate = mix(mobility, at_points[fields])
            if change is not None:
                rate += mix(np.einsum("ijlcq,lcq->ijcq", slopes, change), self._mu[fields])
            load[fields] = scheme.load(rate)
        return load
