"""Output folders and checkpoints."""

import errno
import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import pyvista
from helpers import (
    DATA,
    SMALL_CASE,
    comm,
    command,
    degenerate,
    needs_hypre,
    quench,
    unit_box,
    write,
)
from PIL import Image

import dolfinx_ch as ch
from dolfinx_ch.output import checkpoint, pictures

COLUMNS = "step,time,dt,mass,free_energy,phi_min,phi_max,newton_iterations,linear_iterations"


def run(folder, *arguments, text=SMALL_CASE):
    return command("run", write(folder / "case.toml", text), "--output", folder / "out", *arguments)


@pytest.mark.parametrize("solver", ["auto", needs_hypre("schur-amg")])
def test_the_bubble_run_matches_the_reference(folder, solver):
    reference = {2: 0.11433, 4: 0.11031, 8: 0.09933, 12: 0.09438, 20: 0.08589, 1000: 0.03771}
    end = 1000 if solver == "auto" else 2
    settings = [
        f"--set=method.solver={solver}",
        f"--set=time.end={end}",
        "--set=output.pictures=false",
    ]
    if solver != "auto":
        settings += ["--set=method.petsc={ksp_rtol=1e-3, snes_rtol=1e-4}", "--set=time.atol=1e-3"]
    assert run(folder, *settings, text=command("example", "bubbles")[1])[0] == 0
    history = ch.load(folder / "out").history
    energies = dict(zip(history["time"], history["free_energy"], strict=True))
    for time in (time for time in reference if time <= end):
        assert energies[time] == pytest.approx(reference[time], rel=0.01)
    assert history["step"][-1] < 600
    assert history["dt"].max() / history["dt"][1:].min() > (1e5 if end == 1000 else 1e4)
    assert np.ptp(history["mass"]) < 1e-12 * abs(history["mass"][0])
    assert (np.diff(history["free_energy"]) < 0).all()


def test_a_run_leaves_its_files(folder):
    status, out, errors = run(folder, "--set=output.pictures=true")
    assert status == 0
    assert "solver tensor" in out
    assert "t = 0.2  dt = " in errors
    assert "\r" not in errors
    saved = ch.load(folder / "out")
    assert (folder / "out" / "history.csv").read_text().startswith(COLUMNS)
    assert saved.times == [0, 0.1, 0.2, 0.3]
    assert (saved.summary["outcome"], saved.summary["ranks"]) == ("finished", comm.size)
    assert saved.summary["versions"]["python"] == sys.version.split()[0]
    assert "rtol = 1e-05" in (folder / "out" / "case.toml").read_text()
    assert saved.simulation().free_energy == pytest.approx(
        saved.history["free_energy"][-1], rel=1e-12
    )
    for name in ("final.png", "history.png"):
        assert np.asarray(Image.open(folder / "out" / name)).std() > 10
    assert command("plot", folder / "out")[0] == 0
    assert Image.open(folder / "out" / "animation.gif").n_frames == 4


@pytest.mark.parametrize(
    ("cell_type", "degree"),
    [
        ("interval", 2),
        ("triangle", 2),
        ("quadrilateral", 0),
        ("quadrilateral", 2),
        ("hexahedron", 2),
        ("tetrahedron", 1),
    ],
)
def test_vtk_reads_the_fields(folder, cell_type, degree):
    def polynomial(x):
        return 1 + (x[0] + 2 * x[1] + 3 * x[2]) ** degree

    simulation = ch.Simulation(
        unit_box(3, cell_type), ch.Model(epsilon=1), polynomial, degree=degree
    )
    ch.Output(folder)(simulation)
    grid = pyvista.read(folder / "fields.pvd")[0]
    inside = np.random.default_rng(0).random((20, 3)) * (
        np.arange(3) < simulation.mesh.geometry.dim
    )
    assert pyvista.PolyData(inside).sample(grid)["phi"] == pytest.approx(
        polynomial(inside.T), rel=1e-3
    )
    assert ch.load(folder).fields().n_points == grid.n_points


def test_a_run_is_not_overwritten_unasked(folder):
    run(folder)
    write(folder / "out" / "notes.txt", "mine")
    before = (folder / "out" / "history.csv").read_text()
    status, _, errors = run(folder, "--set=time.end=0.1")
    assert (status, "--overwrite" in errors) == (2, True)
    assert run(folder, "--overwrite", "--set=time.end=-1")[0] == 2
    assert command("resume", folder / "out", "--set=time.end=0.1")[0] == 2
    assert command("resume", folder / "out", "--set=model.epsilon=1")[0] == 2
    assert (folder / "out" / "history.csv").read_text() == before
    assert run(folder, "--overwrite", "--set=time.end=0.1")[0] == 0
    assert len(list((folder / "out" / "fields").glob("*.pvtu"))) == 2
    assert (folder / "out" / "notes.txt").read_text() == "mine"


def test_a_users_own_case_file_is_never_replaced(folder):
    case = write(folder / "case.toml", SMALL_CASE)
    assert command("run", case, "--output", folder, "--overwrite")[0] == 2
    assert case.read_text() == SMALL_CASE


def test_results_without_a_checkpoint_are_kept(folder):
    run(folder)
    if comm.rank == 0:
        (folder / "out" / "checkpoint.bin").unlink()
    status, _, errors = command("resume", folder / "out")
    assert (status, "no checkpoint.bin" in errors) == (2, True)
    assert ch.load(folder / "out").times == [0, 0.1, 0.2, 0.3]


def test_a_folder_serves_one_run_at_a_time(folder):
    def intrude(_):
        quench().run(until=0.01, observers=[ch.Output(folder, resume=True)])

    with pytest.raises(ch.InputError, match="Another run"):
        quench().run(until=0.01, observers=[ch.Output(folder), intrude])


def test_a_rewound_simulation_repeats_no_rows(folder):
    simulation, output = quench(), ch.Output(folder, pictures=False)
    ch.save_checkpoint(simulation, folder / "start")
    simulation.run(until=0.01, observers=[output])
    ch.load_checkpoint(simulation, folder / "start")
    with pytest.raises(ch.InputError, match="new Output"):
        simulation.run(until=0.02, observers=[output])
    assert ch.load(folder).history["time"][-1] == 0.01


def test_a_run_on_a_mesh_file_resumes_without_the_original(folder):
    write(folder / "my disc.msh", (DATA / "disc.msh").read_bytes())
    text = '[mesh]\nfile = "my disc.msh"\n' + SMALL_CASE.partition("\n\n")[2]
    assert run(folder, "--set=time.end=0.1", text=text)[0] == 0
    write(folder / "my disc.msh", "")
    assert command("resume", folder / "out", "--set=time.end=0.2")[0] == 0
    assert pyvista.get_reader(folder / "out" / "fields.pvd").time_values == [0, 0.1, 0.2]


@pytest.mark.parametrize(
    "options", [{"scheme": "cg"}, {"model": ch.Model(epsilon=0.05, mobility=degenerate)}]
)
def test_a_checkpoint_continues_the_run(folder, options):
    unbroken, resumed = quench(atol=1e-3, **options), quench(atol=1e-3, **options)
    unbroken.run(until=0.01)
    ch.save_checkpoint(unbroken, folder / "state")
    ch.load_checkpoint(resumed, folder / "state")
    expected, found = (simulation.run(until=0.03).history for simulation in (unbroken, resumed))
    for column in ("time", "free_energy", "dissipation"):
        assert found[column] == pytest.approx(expected[column], rel=1e-9)


def test_a_folder_of_format_1_resumes(folder):
    if comm.rank == 0:
        shutil.copytree(DATA / "run-format-1", folder / "old")
    comm.barrier()
    saved = ch.load(folder / "old")
    assert saved.fields(0.1)["phi"].std() > 0.01
    assert saved.simulation().free_energy == pytest.approx(saved.summary["free_energy"], rel=1e-12)
    assert command("resume", folder / "old", "--set=time.end=0.3")[0] == 0
    run(folder)
    resumed, fresh = (ch.load(folder / name).summary["free_energy"] for name in ("old", "out"))
    assert resumed == pytest.approx(fresh, rel=1e-3)


def test_a_damaged_or_foreign_checkpoint_is_refused(folder):
    ch.save_checkpoint(quench(), folder / "state")
    data = (folder / "state").read_bytes()
    flipped = [
        data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :] for at in (0, 28, 100, len(data) - 500)
    ]
    for damaged in [b"", data[:-8], *flipped]:
        with pytest.raises(ch.InputError, match="damaged"):
            ch.load_checkpoint(quench(), write(folder / "damaged", damaged))
    for mesh in (
        unit_box(13, periodic="x"),
        unit_box(12),
        unit_box(12, periodic="y"),
        unit_box(12, periodic="x", perturbation=0.01),
    ):
        with pytest.raises(ch.InputError, match="another mesh"):
            ch.load_checkpoint(quench(mesh), folder / "state")


def test_a_solver_failure_exits_3_with_the_state_saved(folder):
    status, _, errors = run(folder, "--set=model.source=sqrt(0.15 - t)")
    saved = ch.load(folder / "out")
    assert (status, saved.summary["outcome"]) == (3, "failed")
    assert "cannot get past t = 0.15" in errors
    assert saved.simulation().time == saved.history["time"][-1] == pytest.approx(0.15)


def test_a_full_disk_on_one_rank_leaves_the_last_checkpoint(folder, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    simulation, output = quench(), ch.Output(folder, fields=False, pictures=False)
    simulation.run(until=0.01, observers=[output])
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        if comm.rank == comm.size - 1:
            patch.setattr(checkpoint.os, "fsync", full)
        simulation.advance()
        ch.save_checkpoint(simulation, folder / "checkpoint.bin")
    ch.load_checkpoint(restored := quench(), folder / "checkpoint.bin")
    assert restored.time == ch.load(folder).history["time"][-1] == 0.01


def test_a_crash_of_the_renderer_is_only_a_warning(folder, monkeypatch):
    monkeypatch.setattr(
        pictures.subprocess, "run", lambda *_, **__: subprocess.CompletedProcess([], -11)
    )
    settings = [
        "--set=mesh.size=[0.3, 0.3, 0.3]",
        "--set=mesh.cells=[3, 3, 3]",
        "--set=output.pictures=true",
    ]
    status, _, errors = run(folder, *settings)
    assert (status, "Could not draw final.png" in errors) == (0, True)
    assert json.loads((folder / "out" / "summary.json").read_text())["outcome"] == "finished"
    assert (folder / "out" / "history.png").exists()
