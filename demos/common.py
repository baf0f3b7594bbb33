"""What the demos share: their command line, and saving figures."""

import argparse
import contextlib
import io
from pathlib import Path

from mpi4py import MPI

from matplotlib.figure import Figure
from matplotlib.image import imread

import dolfinx_ch as ch
from dolfinx_ch import cli

comm = MPI.COMM_WORLD


def launch(*demos):
    """Call each `demo(folder, quick)`."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--quick", action="store_true", help="a small size that takes seconds")
    parser.add_argument("--output", type=Path, default=Path("results/demos"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    for demo in demos:
        demo(options.output, options.quick)


def say(*words):
    if comm.rank == 0:
        print(*words, flush=True)


def panels(rows=1, columns=1, size=(5.5, 3.6), **options):
    figure = Figure(figsize=size, layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def save(figure, path):
    if comm.rank == 0:
        figure.savefig(path, dpi=90)


def run_example(name, folder, *changes):
    """Run a shipped example quietly, with these `--set` changes, and open its folder."""
    case, run = folder / f"{name}.toml", folder / name
    with contextlib.redirect_stdout(io.StringIO()) as text:
        cli.main(["example", name])
    if comm.rank == 0:
        case.write_text(text.getvalue(), encoding="utf-8")
    comm.barrier()
    flags = [f"--output={run}", "--overwrite", *(f"--set={change}" for change in changes)]
    with contextlib.redirect_stdout(io.StringIO()):
        if status := cli.main(["run", str(case), *flags]):
            raise SystemExit(status)
    return ch.load(run)


def energies_at(history, times):
    return history["free_energy"][history["time"].searchsorted(times)]


def snapshots(simulation, times, path, columns, observers=()):
    """Run through `times`, and draw the field at each into one picture."""
    images = []
    for time in times:
        result = simulation.run(until=time, observers=observers)
        result.plot(path)
        images.append(imread(path) if comm.rank == 0 else None)
    if comm.rank == 0:
        rows, (height, width, _) = len(times) // columns, images[0].shape
        figure, axes = panels(rows, columns, (10, 10 * rows * height / (columns * width)))
        for panel, image in zip(axes.flat, images, strict=True):
            panel.imshow(image)
            panel.set_axis_off()
        save(figure, path)
    return result
