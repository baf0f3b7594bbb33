import numpy as np
import pytest
from helpers import unit_box

import dolfinx_ch as ch
from dolfinx_ch import analysis


def field(mesh, values):
    return ch.Simulation(mesh, ch.Model(epsilon=0.05), values).phi


def balls(*placed):
    def values(x):
        offsets = [(x[: len(c)] - np.array(c)[:, None] + 0.5) % 1 - 0.5 for c, _ in placed]
        depths = [r - np.linalg.norm(o, axis=0) for o, (_, r) in zip(offsets, placed, strict=True)]
        return np.tanh(np.max(depths, axis=0) / 0.03)

    return values


@pytest.mark.parametrize("cell_type", ["quadrilateral", "triangle"])
def test_drops_across_periodic_seams(cell_type):
    radii = np.array([0.2, 0.15, 0.1])
    drops = balls(*zip([(0.02, 0.95), (0.5, 0.5), (0.55, 0.0)], radii, strict=True))
    phi = field(unit_box(48, cell_type, periodic="xy", perturbation=0.1), drops)
    assert analysis.drop_sizes(phi, 0) == pytest.approx(np.pi * radii**2, rel=0.01)
    assert analysis.phase_fraction(phi) == pytest.approx(np.pi * (radii**2).sum(), rel=0.01)
    assert analysis.interface_area(phi) == pytest.approx(2 * np.pi * radii.sum(), rel=0.01)
    assert len(analysis.drop_sizes(field(unit_box(48, cell_type), drops))) == 7


def test_a_sphere():
    phi = field(unit_box(20, "hexahedron", periodic="xyz"), balls(((0, 0, 0.5), 0.3)))
    assert analysis.drop_sizes(phi) == pytest.approx([4 / 3 * np.pi * 0.3**3], rel=0.02)
    assert analysis.interface_area(phi) == pytest.approx(4 * np.pi * 0.3**2, rel=0.03)


@pytest.mark.parametrize(
    ("cell_type", "periodic"),
    [
        ("quadrilateral", "xy"),
        ("quadrilateral", ""),
        ("triangle", "y"),
        ("interval", "x"),
        ("hexahedron", "z"),
    ],
)
def test_the_characteristic_length_of_stripes_is_their_wavelength(cell_type, periodic):
    mesh = unit_box(16, cell_type, periodic=periodic)
    phi = field(mesh, lambda x: 0.3 + 0.5 * np.cos(6 * np.pi * x[0]))
    assert analysis.characteristic_length(phi) == pytest.approx(1 / 3, rel=0.03)


def test_the_structure_factor_of_white_noise_is_flat():
    k, power = analysis.structure_factor(field(unit_box(64, periodic="x"), ch.noise(1)))
    variance_of_cell_means, cell_volume = 1 / 12, 64**-2
    shells = (k > 50) & (k < 200)
    assert power[shells].mean() == pytest.approx(variance_of_cell_means * cell_volume, rel=0.1)


def test_a_uniform_field_has_no_structure():
    phi = field(unit_box(8), 0.3)
    assert analysis.characteristic_length(phi) == np.inf
    assert analysis.interface_area(phi) == 0
    assert analysis.drop_sizes(phi, 0.5).size == 0
