"""Reference cells, and polynomials given by their values at evenly spaced nodes in VTK's order."""

import itertools
from functools import cache

import numpy as np

_SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
CORNERS = {
    "interval": np.array([(0,), (1,)]),
    "triangle": np.array([(0, 0), (1, 0), (0, 1)]),
    "quadrilateral": np.array(_SQUARE),
    "tetrahedron": np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]),
    "hexahedron": np.array([(*corner, z) for z in (0, 1) for corner in _SQUARE]),
}
# The corners of each facet, anticlockwise from outside.
_FACETS = {
    "interval": "0 1",
    "triangle": "01 12 20",
    "quadrilateral": "01 12 23 30",
    "tetrahedron": "013 123 032 021",
    "hexahedron": "0473 1265 0154 2376 0321 4567",
}
# Edges, faces and volumes in VTK's order. Each is a corner, then the ends of its axes.
_PARTS = {
    "interval": "01",
    "triangle": "01 12 20 012",
    "quadrilateral": "01 12 32 03 013",
    "tetrahedron": "01 12 20 03 13 23 013 231 032 021 0123",
    "hexahedron": "01 12 32 03 45 56 76 47 04 15 26 37 034 125 014 327 013 457 0134",
}


def _numbers(words: str) -> list[list[int]]:
    return [[int(digit) for digit in word] for word in words.split()]


def dimension(cell: str) -> int:
    return CORNERS[cell].shape[1]


def is_simplex(cell: str) -> bool:
    return cell in ("triangle", "tetrahedron")


def facets(cell: str) -> np.ndarray:
    """[facet, corner]."""
    return np.array(_numbers(_FACETS[cell]))


def centre(cell: str) -> np.ndarray:
    return CORNERS[cell].mean(axis=0, keepdims=True)


@cache
def lattice(cell: str, degree: int) -> np.ndarray:
    """The nodes times the degree, as whole numbers: [node, axis]."""
    corners = CORNERS[cell]
    if degree <= 0:
        return corners[: degree + 1 > 0]
    rows = [degree * corners]
    for first, *ends in _numbers(_PARTS[cell]):
        dim = len(ends)
        if dim > 1 and is_simplex(cell):
            steps = 1 + lattice(("triangle", "tetrahedron")[dim - 2], degree - dim - 1)
        else:
            steps = 1 + np.indices([degree - 1] * dim).reshape(dim, -1)[::-1].T
        rows.append(degree * corners[first] + steps @ (corners[ends] - corners[first]))
    return np.vstack(rows)


def nodes(cell: str, degree: int) -> np.ndarray:
    return lattice(cell, degree) / degree if degree else centre(cell)


def node_numbers(cell: str, degree: int, points: np.ndarray) -> np.ndarray:
    """The numbers of points of the lattice."""
    known = lattice(cell, degree)
    numbers = np.empty([degree + 1] * dimension(cell), dtype=int)
    numbers[tuple(known.T)] = np.arange(len(known))
    return numbers[tuple(np.moveaxis(points, -1, 0))]


def mirrored(cell: str, degree: int) -> np.ndarray:
    """The order of the nodes that turns a cell inside out."""
    points = lattice(cell, degree)
    images = degree - points if cell == "interval" else points[:, [1, 0, 2][: dimension(cell)]]
    return node_numbers(cell, degree, images)


@cache
def subcells(cell: str, count: int) -> np.ndarray:
    """Equal parts of the cell, `count` along an edge, on its lattice: [part, corner, axis]."""
    dim = dimension(cell)
    origins = np.indices([count] * dim).reshape(dim, -1).T
    if not is_simplex(cell):
        return origins[:, None] + CORNERS[cell]
    # Kuhn's simplices fill the region x ≥ y ≥ z of a cube, and differences map that to the cell.
    steps = np.eye(dim, dtype=int)[list(itertools.permutations(range(dim)))]
    paths = origins[:, None, None] + np.pad(steps.cumsum(axis=1), ((0, 0), (1, 0), (0, 0)))
    parts = -np.diff(paths.reshape(-1, dim + 1, dim), append=0)
    parts = parts[(parts >= 0).all(axis=(1, 2))]
    inverted = np.linalg.det(parts[:, 1:] - parts[:, :1]) < 0
    parts[inverted] = parts[inverted][:, mirrored(cell, 1)]
    return parts


@cache
def powers(cell: str, degree: int) -> np.ndarray:
    """The exponents of the cell's monomials, the last axis fastest: [monomial, axis]."""
    dim = dimension(cell)
    every = np.indices([degree + 1] * dim).reshape(dim, -1).T
    return every[every.sum(axis=1) <= degree] if is_simplex(cell) else every


def monomials(cell: str, degree: int, points: np.ndarray, along: int | None = None) -> np.ndarray:
    """Monomials in 2ξ − 1, or their slopes along an axis: [monomial, point]."""
    result = np.ones(1)
    for axis, exponents in enumerate(powers(cell, degree).T):
        table, x = np.ones((degree + 1, len(points))), 2 * points[:, axis] - 1
        for power in range(degree):
            table[power + 1] = table[power] * x
        if axis == along:
            table = 2 * np.arange(degree + 1)[:, None] * np.roll(table, 1, axis=0)
        result = result * table[exponents]
    return result


@cache
def to_monomials(cell: str, degree: int) -> np.ndarray:
    """[monomial, node]."""
    return np.linalg.inv(monomials(cell, degree, nodes(cell, degree)).T)


def basis(cell: str, degree: int, points: np.ndarray, along: int | None = None) -> np.ndarray:
    """[point, node]."""
    return monomials(cell, degree, points, along).T @ to_monomials(cell, degree)


def beyond(cell: str, points: np.ndarray) -> np.ndarray:
    """How far each point is outside the cell, or 0."""
    axes = list(points.T)
    excess = [sum(axes) - 1] if is_simplex(cell) else [x - 1 for x in axes]
    return np.max([*excess, *(-x for x in axes)], axis=0, initial=0)


def clipped(cell: str, points: np.ndarray) -> np.ndarray:
    points = points.clip(0, 1)
    return points / points.sum(axis=1, keepdims=True).clip(1) if is_simplex(cell) else points
