"""Output times, observers that keep their own, and steady states."""

import numpy as np
import pytest
from helpers import SMALL_CASE, command, quench, unit_box, write

import dolfinx_ch as ch
from dolfinx_ch.simulation.schedule import Schedule


def times_of(schedule, until, start=0.0):
    times = [start]
    while times[-1] < until:
        times.append(schedule.after(times[-1], until))
    return times[1:]


def test_times_are_those_that_a_user_would_type():
    assert times_of(Schedule([0.25, 7], every=0.1), 0.45) == [0.1, 0.2, 0.25, 0.3, 0.4, 0.45]
    assert times_of(Schedule(every=1 / 3), 1) == pytest.approx([1 / 3, 2 / 3, 1], rel=1e-14)
    assert times_of(Schedule(every=0.1), 1000) == [k / 10 for k in range(1, 10001)]
    assert times_of(Schedule(per_decade=1), 300) == [0.1, 1, 10, 100, 300]
    logarithmic = Schedule(per_decade=5, first=2e-9)
    assert times_of(logarithmic, 2e3) == pytest.approx(2 * np.logspace(-9, 3, 61), rel=1e-13)
    assert times_of(logarithmic, 2e3, start=3.0) == times_of(logarithmic, 2e3)[46:]


def test_an_observer_keeps_its_own_times(folder):
    seen = []
    measure = ch.scheduled(lambda simulation: seen.append(simulation.time), every=0.003)
    observers = [ch.Output(folder, pictures=False), measure]
    quench(atol=1e-2).run(0.01, per_decade=1, first=4e-4, observers=observers)
    assert seen == [0, 0.003, 0.006, 0.009, 0.01]
    assert ch.load(folder).times == [0, 4e-4, 4e-3, 0.01]


def test_output_may_be_scheduled(folder):
    output = ch.scheduled(ch.Output(folder, pictures=False), times=np.array([0.004]))
    result = quench(atol=1e-2).run(0.01, every=0.003, observers=[output])
    saved = ch.load(folder)
    assert (saved.times, saved.summary["outcome"]) == ([0, 0.004, 0.01], "finished")
    assert saved.history["time"].tolist() == result.history["time"].tolist()


@pytest.mark.parametrize("amplitude", [0.3, 1e-7])
def test_a_run_stops_only_once_it_is_steady(amplitude):
    """Even a faint ripple ends as one interface, whose energy is 2√2 ε / 3."""

    def ripple(x):
        return amplitude * np.cos(np.pi * x[0])

    simulation = ch.Simulation(unit_box(64, "interval"), ch.Model(epsilon=0.15), ripple)
    result = simulation.run(1e4, steady=1e-3)
    assert (result.outcome, result.time < 1e3) == ("steady", True)
    assert result.history["free_energy"][-1] == pytest.approx(0.15 * 8**0.5 / 3, rel=2e-3)


def test_a_case_has_a_schedule_and_goes_on_past_a_steady_state(folder):
    settings = ["--set=output.every=0.15", "--set=output.per_decade=1", "--set=output.first=0.003"]
    case = write(folder / "case.toml", SMALL_CASE)
    assert command("run", case, "--output", folder / "out", *settings)[0] == 0
    assert ch.load(folder / "out").times == [0, 0.003, 0.03, 0.1, 0.15, 0.2, 0.3]

    settings = ["--set=model.epsilon=1", "--set=time.end=100", "--set=time.steady=1e-3"]
    assert "Steady from" in command("run", case, "--output", folder / "calm", *settings)[1]
    saved = ch.load(folder / "calm")
    assert (saved.summary["outcome"], saved.times[-1]) == ("steady", saved.history["time"][-1])
    assert saved.array() == pytest.approx(saved.summary["mass"], abs=1e-4)
    assert command("resume", folder / "calm", "--set=time.steady=")[0] == 0
    assert ch.load(folder / "calm").times[-1] == 100
