"""Walls on a box: what the lines that end on them need, and give."""

import functools
from typing import Any

import numpy as np

from dolfinx_ch.discretisations import MixedDG
from dolfinx_ch.solvers.box.axis import Axis, Ends
from dolfinx_ch.solvers.box.grid import Grid
from dolfinx_ch.support import parallel

_NEGLIGIBLE = 1e-17
_MOST_NEWTON_STEPS = 50


class Sides:
    """The walls' nodes. Each rank has its own as [field, facet, node], and knows where all lie."""

    def __init__(self, scheme: MixedDG, grid: Grid) -> None:
        self.grid, self._walls, self._comm = grid, scheme.boundary, scheme.comm
        region, rule = scheme.boundary.region, scheme.facet_rule
        self.shape = (len(region.cells), rule.basis.shape[1])
        normals = rule.normals[region.facets]
        axes, sides = abs(normals).argmax(axis=1), (normals.sum(axis=1) > 0).astype(np.int64)
        facts = [*grid.indices(region.cells, rule.nodes[region.facets])]
        facts += [per_facet[:, None] for per_facet in (axes, sides, self._walls.owner)]
        tables = parallel.from_all(
            self._comm, np.reshape(np.broadcast_arrays(*facts), (len(facts), -1))
        )
        *indices, self.axes, self.sides, self._owners = np.hstack(tables)
        self.indices, self.count = np.array(indices), len(self.axes)
        first = sum(table.shape[1] for table in tables[: self._comm.rank])
        self.mine = slice(first, first + np.prod(self.shape))
        self.areas = np.einsum("fpp->fp", self._walls.mass)

    def ends(self, fixes: np.ndarray) -> list[Ends]:
        """Which ends of each axis are fixed, given which walls are."""
        fixed = {
            *zip(*(a[fixes[self._owners]].tolist() for a in (self.axes, self.sides)), strict=True)
        }
        return [((axis, 0) in fixed, (axis, 1) in fixed) for axis in range(len(self.grid.axes))]

    def everyones(self, nodal: np.ndarray) -> np.ndarray:
        """All ranks' values, as [field, node]."""
        whole = np.zeros((len(nodal), self.count))
        whole[:, self.mine] = nodal.reshape(len(nodal), np.prod(self.shape))
        return parallel.summed(self._comm, whole)

    def own(self, whole: np.ndarray) -> np.ndarray:
        return whole[:, self.mine].reshape(len(whole), *self.shape)

    def on_lines(self, whole: np.ndarray, axis: int) -> list[np.ndarray | None]:
        """One field's values at both ends of this rank's lines along an axis."""
        ends: list[np.ndarray | None] = []
        for chosen, lines, count in self.line_ends[axis]:
            ends.append(np.bincount(lines, whole[chosen], count) if len(chosen) else None)
        return ends

    @functools.cached_property
    def line_ends(self) -> list[list[tuple[np.ndarray, np.ndarray, int]]]:
        """For each axis and end: the nodes on this rank's lines, their lines, and the count."""
        table = []
        for axis in range(len(self.grid.axes)):
            ranges = self.grid.my_ranges(axis)
            across = [other for other in range(len(ranges)) if other != axis]
            local = np.array([self.indices[other] - ranges[other][0] for other in across])
            shape = [len(ranges[other]) for other in across]
            here = (self.axes == axis) & ((local >= 0) & (shape > local.T).T).all(axis=0)
            chosen = [np.flatnonzero(here & (self.sides == side)) for side in (0, 1)]
            table.append(
                [(c, np.ravel_multi_index(local[:, c], shape), int(np.prod(shape))) for c in chosen]
            )
        return table


class Slopes:
    """The normal gradient s = σ·n that wall energies and fixed values give the fields.

    Along a line, φ on the wall is λ = Eφ + Rs, and the Laplacian is that of closed walls less
    Eᵀs. So s follows from a small problem on each facet.
    """

    def __init__(self, scheme: MixedDG, sides: Sides) -> None:
        import scipy.sparse

        self._scheme, self._sides, self._walls, grid = scheme, sides, scheme.boundary, sides.grid
        places = grid.places()
        order = np.argsort(places)
        rows, columns, data = [], [], []
        reach, across = np.zeros(sides.count), np.zeros(sides.count)
        strides = np.array(
            [np.prod(grid.slabs.shape[axis + 1 :], dtype=int) for axis in range(len(grid.axes))]
        )
        own_places = strides @ sides.indices
        lines = np.zeros(sides.count, dtype=np.int64)
        for number, axis in enumerate(grid.axes):
            if not (sides.axes == number).any():
                continue
            extrapolation, response = _end_responses(axis)
            for side in (0, 1):
                chosen = np.flatnonzero((sides.axes == number) & (sides.sides == side))
                reach[chosen], across[chosen] = response[side, side], response[side, 1 - side]
                lines[chosen] = own_places[chosen] - sides.indices[number, chosen] * strides[number]
                support = np.flatnonzero(abs(extrapolation[side]) > _NEGLIGIBLE)
                wanted = lines[chosen, None] + support * strides[number]
                found = order[
                    np.searchsorted(places, wanted, sorter=order).clip(max=len(order) - 1)
                ]
                node, entry = np.nonzero(places[found] == wanted)
                rows.append(chosen[node])
                columns.append(found[node, entry])
                data.append(extrapolation[side, support[entry]])
        entries = np.concatenate(data), (np.concatenate(rows), np.concatenate(columns))
        self._extrapolation = scipy.sparse.csr_array(entries, (sides.count, len(places)))
        self._spreading = self._extrapolation.T
        self._reach = sides.own(reach[None])[0]

        # On a short line, the opposite wall is felt too.
        keys = 2 * (lines * len(grid.axes) + sides.axes) + sides.sides
        by_key = np.argsort(keys)
        self._opposite = by_key[
            np.searchsorted(keys, keys ^ 1, sorter=by_key).clip(max=len(keys) - 1)
        ]
        self._across = np.where(
            (keys[self._opposite] == keys ^ 1) & (abs(across) > _NEGLIGIBLE * reach), across, 0
        )
        self.forget()

    def forget(self) -> None:
        self._slopes = np.zeros((self._scheme.count, *self._sides.shape))

    def settle(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The load κσ·n on the walls, λ there, and this rank's wall energy."""
        walls, kappa, sides = self._walls, self._scheme.kappa, self._sides
        inside, fixed = self._extrapolated(values), walls.fixed_phi[..., None]
        given = walls.fixed_values()[0] if walls.fixes_phi.any() else 0.0
        stiff = kappa.diagonal()[:, None, None] / self._reach
        sizes = np.maximum(*map(abs, parallel.row_ranges(self._scheme.comm, inside)))
        slopes, previous = self._slopes, np.inf
        for _ in range(_MOST_NEWTON_STEPS):
            traces = inside + self._reach * slopes
            if self._across.any():
                traces += sides.own(self._across * sides.everyones(slopes)[:, self._opposite])
            wall = walls.energy(traces)
            balance = np.tensordot(kappa, slopes, 1) + wall.load / sides.areas
            residual = np.where(fixed, stiff * (traces - given), balance)
            scales = (sizes[:, None, None] + abs(traces) + 1e-300) * stiff
            error = parallel.largest(self._scheme.comm, abs(residual) / scales)
            if not np.isfinite(error):
                slopes = slopes * np.nan
                break
            if previous == np.inf or not error < 0.01 * previous:
                self._linearise(wall.curvature, stiff)
            if not error > 1e-15 or previous / 2 < error < 1e-12:
                break
            slopes, previous = slopes - self._times(self._inverse, residual), error
        else:
            slopes = slopes * np.nan
        self._slopes = np.nan_to_num(slopes)
        return np.tensordot(kappa, slopes, 1) * sides.areas, traces, wall.value

    def change(self, values: np.ndarray) -> np.ndarray:
        """The derivative of the first of those, about the last fields."""
        return self._times(self._response, self._extrapolated(values))

    def spread(self, load: np.ndarray) -> np.ndarray:
        """Eᵀ."""
        return np.array([self._spreading @ row for row in self._sides.everyones(load)])

    def _extrapolated(self, values: np.ndarray) -> np.ndarray:
        partial = [self._extrapolation @ row for row in values]
        return self._sides.own(parallel.summed(self._scheme.comm, partial))

    def _linearise(self, curvature: np.ndarray, stiff: np.ndarray) -> None:
        region, areas, kappa = self._walls.region, self._sides.areas, self._scheme.kappa
        (facets, nodes), count = areas.shape, len(kappa)
        size = count * nodes
        products = region.basis[:, :, None] * region.basis[:, None, :]
        by_trace = np.tensordot(curvature * region.weights, products, 1) / areas[:, :, None]
        by_trace = by_trace.transpose(2, 0, 3, 1, 4).reshape(facets, size, size)
        by_slope = np.kron(kappa, np.eye(nodes))
        fixed = np.repeat(self._walls.fixed_phi.T, nodes, axis=1)[..., None]
        by_trace = np.where(
            fixed, np.eye(size) * stiff.transpose(1, 0, 2).reshape(facets, size, 1), by_trace
        )
        reach = np.tile(self._reach, count)[:, None]
        self._inverse = np.linalg.inv(
            np.nan_to_num(np.where(fixed, 0, by_slope) + by_trace * reach)
        )
        self._response = -np.tile(areas, count)[..., None] * (by_slope @ self._inverse @ by_trace)

    @staticmethod
    def _times(blocks: np.ndarray, nodal: np.ndarray) -> np.ndarray:
        count, facets, nodes = nodal.shape
        return np.einsum(
            "fipjq,jfq->ifp", blocks.reshape(facets, count, nodes, count, nodes), nodal
        )


def _end_responses(axis: Axis) -> tuple[np.ndarray, np.ndarray]:
    """E as [end, node], and R as [end, end]."""
    import scipy.sparse.linalg

    flux_mass, divergence = axis.sparse()
    first, last = axis.free_fluxes((False, False))
    free: Any = slice(first, last + 1)
    outward = np.zeros((axis.size + 1, 2))
    outward[0, 0], outward[-1, 1] = -1.0 * (first > 0), 1
    if last >= first:
        factors = scipy.sparse.linalg.splu(flux_mass[free, free])
        outward[free] = -factors.solve((flux_mass @ outward)[free])
    radii = np.where(axis.radii > 0, axis.radii, 1)[:, None]
    return (divergence @ outward).T / radii, outward.T @ (flux_mass @ outward) / radii
