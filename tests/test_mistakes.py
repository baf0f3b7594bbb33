"""Ordinary mistakes in scripts are reported, and never give other physics in silence."""

import math

import numpy as np
import pytest
import ufl
from helpers import degenerate, quench, unit_box

import dolfinx_ch as ch


@pytest.mark.parametrize(
    "law",
    [
        {"source": lambda x, t: math.sin(t)},
        {"velocity": lambda x, t: (math.cos(2 * t), 0)},
        {"velocity": lambda x: (np.sin(x[1]), 0)},
        {"potential": lambda phi: phi * math.log(phi)},
        {"mobility": lambda phi: np.exp(phi)},
    ],
)
def test_a_law_that_is_not_ufl_is_refused(law):
    with pytest.raises(ch.InputError, match=f"{next(iter(law))} is not a UFL expression"):
        quench(model=ch.Model(epsilon=0.05, **law))


@pytest.mark.parametrize(
    "initial", [lambda x, y: x, lambda x: 1 if x[0] > 0.5 else -1, lambda x: ufl.sin(x[0])]
)
def test_an_initial_field_that_is_not_numpy_is_refused(initial):
    with pytest.raises(ch.InputError, match="array of positions"):
        ch.Simulation(unit_box(12), ch.Model(epsilon=0.05), initial)


def test_a_model_cannot_be_changed():
    with pytest.raises(AttributeError, match="Constant"):
        ch.Model(epsilon=0.05).mobility = 2


def test_one_time_or_observer_needs_no_list():
    seen = []
    quench().run(until=0.002, times=0.001, observers=lambda s: seen.append(s.time))
    assert 0.001 in seen
    with pytest.raises(ch.InputError, match="observers"):
        quench().run(until=0.002, observers=[ch.Progress])


def test_analysis_asks_for_a_function():
    with pytest.raises(ch.InputError, match=r"simulation\.phi"):
        ch.analysis.drop_sizes(quench())


def test_a_fraction_outside_0_to_1_is_reported():
    with pytest.warns(ch.SimulationWarning, match="between 0 and 1"):
        quench(model=ch.Model(epsilon=0.05, potential=ch.flory_huggins(3)))


def test_only_a_checkpoint_of_another_model_is_reported(folder, recwarn):
    model = ch.Model(epsilon=0.05, mobility=degenerate)
    ch.save_checkpoint(quench(model=model), folder / "state")
    ch.load_checkpoint(ch.Simulation(unit_box(12, periodic="x"), model, 0.9), folder / "state")
    assert not [w for w in recwarn if w.category is ch.SimulationWarning]
    with pytest.warns(ch.SimulationWarning, match="another kappa"):
        ch.load_checkpoint(quench(), folder / "state")


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(ch.SimulationWarning, match="too coarse") as caught:
        ch.Simulation(ch.box_mesh([1], [8]), ch.Model(epsilon=0.01), 0.1)
    assert {warning.filename for warning in caught} == {__file__}
