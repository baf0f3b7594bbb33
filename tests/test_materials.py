"""Guarantees and known answers, for other physics than the paper's."""

import numpy as np
import pytest
import ufl
from helpers import degenerate, energy_rise, l2_norm, mass_drift, quench, unit_box

import dolfinx_ch as ch

LOOSE = {"atol": 3e-2, "petsc": {"ksp_rtol": 1e-2}}
ROUND_OFF = 1e-14


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "cell_type"),
    [
        ("tensor", "quadrilateral"),
        ("presb-lu", "triangle"),
        ("presb-amg", "interval"),
        ("direct", "interval"),
    ],
)
def test_units_do_not_matter(solver, cell_type):
    def scaled_history(length, time, energy_density):
        dim = 1 if cell_type == "interval" else 2
        mesh = ch.box_mesh([length] * dim, [10] * dim, periodic="x", cell_type=cell_type)
        model = ch.Model(
            kappa=energy_density * (0.05 * length) ** 2,
            mobility=0.1 * length**2 / (energy_density * time),
            potential=ch.double_well(height=energy_density / 4),
        )
        history = quench(mesh, model, solver=solver, atol=1e-3).run(until=time).history
        return history["free_energy"][-1] / (energy_density * length**dim), history["step"][-1]

    energy, steps = scaled_history(1, 1, 1)
    for units in ((1.28e-6, 1e-9, 2e8), (1e4, 1e9, 1e-12)):
        other_energy, other_steps = scaled_history(*units)
        assert other_energy == pytest.approx(energy, rel=1e-4)
        assert abs(other_steps - steps) <= 3


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_energy_never_rises_and_mass_holds_at_loose_tolerances(seed):
    random = np.random.default_rng(seed)
    cell_type = ["quadrilateral", "triangle", "interval", "quadrilateral"][seed // 2]
    dim = 1 if cell_type == "interval" else 2
    mesh = ch.box_mesh(
        random.uniform(0.5, 1, dim),
        random.integers(7, 11, dim),
        periodic=[axis for axis in "xy"[:dim] if random.random() < 0.5],
        cell_type=cell_type,
        perturbation=random.uniform(0, 0.2) if seed < 6 else 0,
    )
    well = ch.double_well(-random.uniform(0.6, 1), random.uniform(0.6, 1), random.uniform(0.1, 0.5))
    logarithm = ch.flory_huggins(random.uniform(2.5, 4), n2=random.uniform(1, 2))
    model = ch.Model(
        epsilon=random.uniform(0.04, 0.08),
        potential=well if seed % 3 else lambda phi: logarithm((1 + phi) / 2),
        mobility=degenerate if seed % 2 else 0.1,
    )
    initial = ch.noise(random.uniform(0.01, 0.4), mean=random.uniform(0.05, 0.3), seed=seed)
    history = ch.Simulation(mesh, model, initial, **LOOSE).run(until=20).history
    assert history["free_energy"][-1] < history["free_energy"][0]
    assert energy_rise(history) < ROUND_OFF
    assert mass_drift(history) < 1e-12


@pytest.mark.slow
def test_a_thin_film_dewets_without_a_rise_in_energy():
    model = ch.Model(
        kappa=1, potential=lambda h: 1 / (5 * h**5) - 1 / (2 * h**2), mobility=lambda h: h**3
    )
    mesh = ch.box_mesh([400], [200], periodic="x")
    history = ch.Simulation(mesh, model, ch.noise(0.005, mean=6), **LOOSE).run(until=1e5).history
    assert history["phi_min"][-1] < 1.1  # far below the tolerance at first, the ripples still grew
    assert energy_rise(history) < ROUND_OFF
    assert mass_drift(history) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("perturbation", [0, 0.1])
def test_steps_keep_growing_at_equilibrium(perturbation):
    history = quench(unit_box(10, perturbation=perturbation), **LOOSE).run(until=1e12).history
    assert history["dt"][-1] > 1e11
    assert history["step"][-1] < 150
    assert energy_rise(history) < ROUND_OFF


def test_a_rise_with_fixed_steps_gives_a_warning():
    # A step this long damps the unstable mode, and so climbs back to the top of the barrier.
    simulation = ch.Simulation(
        unit_box(12),
        ch.Model(epsilon=0.05),
        lambda x: 0.01 * np.cos(np.pi * x[0]),
        step=10,
        adaptive=False,
    )
    with pytest.warns(ch.SimulationWarning, match="energy rose"):
        simulation.advance()


def test_the_guard_rejects_that_same_step():
    simulation = ch.Simulation(
        unit_box(12),
        ch.Model(epsilon=0.05),
        lambda x: 0.01 * np.cos(np.pi * x[0]),
        step=10,
        atol=1e3,
    )
    simulation.advance()
    assert simulation.history["rejections"][1] > 0
    assert energy_rise(simulation.history) < 0


def test_flory_huggins_settles_at_its_binodal():
    model = ch.Model(kappa=1, potential=ch.flory_huggins(3), mobility=lambda phi: phi * (1 - phi))
    mesh = ch.box_mesh([30], [60])
    simulation = ch.Simulation(mesh, model, lambda x: 0.5 + 0.3 * np.cos(np.pi * x[0] / 30))
    history = simulation.run(until=1e5).history
    assert [history["phi_min"][-1], history["phi_max"][-1]] == pytest.approx(
        [0.0707, 0.9293], abs=1e-4
    )


def test_the_potentials_have_their_textbook_values():
    assert [ch.double_well(0.3, 0.7, 2)(phi) for phi in (0.3, 0.5, 0.7)] == pytest.approx([0, 2, 0])
    mesh = unit_box(4, "interval")
    model = ch.Model(kappa=1, potential=ch.flory_huggins(0.5, n1=10, n2=2))
    expected = 0.2 * np.log(0.2) / 10 + 0.8 * np.log(0.8) / 2 + 0.5 * 0.2 * 0.8
    assert ch.Simulation(mesh, model, 0.2).free_energy == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("chi", "initial"), [(80, ch.noise(0.05, mean=0.5)), (3, lambda x: 1.0 * (x[0] < 7))]
)
def test_flory_huggins_survives_a_deep_quench_and_a_pure_start(chi, initial):
    model = ch.Model(kappa=chi, potential=ch.flory_huggins(chi), mobility=1 / chi)
    history = (
        ch.Simulation(ch.box_mesh([16], [32]), model, initial, atol=1e-3).run(until=100).history
    )
    assert all(np.isfinite(column).all() for column in history.values())
    assert history["phi_max"][-1] > 0.9
    assert energy_rise(history) < ROUND_OFF


def test_a_bare_logarithm_at_zero_is_refused_with_the_cause():
    model = ch.Model(kappa=1, potential=lambda phi: phi * ufl.ln(phi))
    with pytest.raises(ch.InputError, match=r"potential is not finite.*flory_huggins"):
        ch.Simulation(ch.box_mesh([16], [32]), model, lambda x: 1.0 * (x[0] < 7))


def test_a_flat_interface_relaxes_to_the_tanh_profile():
    mesh, epsilon = ch.box_mesh((1, 0.1), (80, 3), origin=(-0.5, 0)), 0.04
    simulation = ch.Simulation(mesh, ch.Model(epsilon=epsilon), lambda x: np.sign(x[0]), atol=1e-3)
    simulation.run(until=100)
    profile = ufl.tanh(ufl.SpatialCoordinate(mesh)[0] / (np.sqrt(2) * epsilon))
    assert l2_norm(simulation.phi - profile) < 1e-3 * l2_norm(profile)
    assert simulation.free_energy / 0.1 == pytest.approx(2 * np.sqrt(2) / 3 * epsilon, rel=1e-4)


def test_a_sharp_polygon_becomes_a_circle_of_the_same_mass():
    def triangle(x):
        return np.where((x[1] > 0.25) & (x[1] < 0.9 - 1.8 * abs(x[0] - 0.5)), 1.0, -1.0)

    result = ch.Simulation(unit_box(48), ch.Model(epsilon=0.015), triangle, atol=1e-3).run(until=1)
    [area], perimeter = ch.analysis.drop_sizes(result.phi), ch.analysis.interface_area(result.phi)
    assert perimeter**2 / (4 * np.pi * area) == pytest.approx(1, abs=0.01)
    assert mass_drift(result.history) < 1e-12


def test_a_coarse_mesh_is_reported_with_both_lengths():
    with pytest.warns(ch.SimulationWarning, match=r"cell size is 0\.1 .* width is 0\.0283"):
        quench(unit_box(10), ch.Model(epsilon=0.01))
    with pytest.raises(ch.InputError, match=r"cell size is 0\.1 .* width is 2\.83e-08"):
        quench(unit_box(10), ch.Model(epsilon=1e-8))


def test_only_a_velocity_through_a_wall_is_reported(recwarn):
    quench(model=ch.Model(epsilon=0.05, velocity=(1, 0)))
    assert not [w for w in recwarn if w.category is ch.SimulationWarning]
    simulation = quench(model=ch.Model(epsilon=0.05, velocity=lambda x, t: (0, t)))
    with pytest.warns(ch.SimulationWarning, match="crosses a no-flux wall"):
        assert mass_drift(simulation.run(until=1e-3).history) < 1e-12
