"""Pictures of fields and of the history. Only 3D fields need OpenGL."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path
from shutil import which
from typing import Any

import meshio
import numpy as np
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation
from PIL import Image

from dolfinx_ch.output.sampling import sampled
from dolfinx_ch.output.series import joined
from dolfinx_ch.support.errors import warn
from dolfinx_ch.support.parallel import for_objects, on_root

_TRIANGLES = {
    "triangle": "012",
    "quad": "012 023",
    "triangle6": "035 314 542 345",
    "quad9": "048 087 415 458 852 826 786 763",
}
_RENDER_SECONDS = 300
_FRAME_MILLISECONDS = 300


def draw_function(phi: Any, time: float, path: str | os.PathLike) -> None:
    comm = phi.function_space.mesh.comm
    with for_objects(comm) as private:
        pieces = private.gather(sampled({"phi": phi})) or []
    on_root(comm, lambda: draw_field(joined(pieces), time, Path(path)))


def draw_field(field: meshio.Mesh, time: float, path: Path, limits: Any = None) -> bool:
    """Draw φ, with colours that span `limits`. Warns and returns False if it cannot."""
    phi, cells = field.point_data["phi"], field.cells[0]
    low, high = limits or (phi.min(), phi.max())
    title = f"t = {time:.6g}"
    if cells.dim == 3:
        return _render_interface(field, (low + high) / 2, title, path)
    x, y, _ = field.points.T
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.add_subplot(title=title, xlabel="x", ylabel="φ" if cells.dim == 1 else "y")
    if cells.dim == 1:
        order = cells.data[:, [0, *range(2, cells.data.shape[1]), 1]]
        order = order[np.argsort(x[order[:, 0]])].ravel()
        axes.plot(x[order], phi[order])
        axes.update_datalim([(x[0], low), (x[0], high)])
    else:
        corners = [[int(node) for node in nodes] for nodes in _TRIANGLES[cells.type].split()]
        triangles = cells.data[:, corners].reshape(-1, 3)
        style: dict[str, Any] = {"shading": "gouraud", "cmap": "RdBu_r", "vmin": low, "vmax": high}
        figure.colorbar(axes.tripcolor(Triangulation(x, y, triangles), phi, **style), label="φ")
        axes.set(aspect="equal", xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))
        figure.set_size_inches(6.4, np.clip(4.9 * np.ptp(y) / np.ptp(x) + 0.8, 2.2, 7))
    figure.savefig(path, dpi=110)
    return True


def draw_history(history: dict[str, np.ndarray], path: Path) -> None:
    figure = Figure(figsize=(6.4, 6.4), layout="constrained")
    energy, mass, step = figure.subplots(3, sharex=True)
    time = history["time"]
    energy.plot(time, history["free_energy"])
    mass.plot(time, history["mass"] - history["mass"][0])
    energy.set(ylabel="free energy")
    mass.set(ylabel="change of mass")
    step.set(ylabel="step size", xlabel="time")
    if len(time) > 1:
        step.semilogy(time[1:], history["dt"][1:])
        if history["dt"].max() > 1000 * history["dt"][1]:
            step.set(xscale="log", xlim=(time[1], time[-1]))
    figure.savefig(path, dpi=110)


def draw_animation(frames: list[Path], path: Path) -> None:
    first, *others = (Image.open(frame).convert("RGB") for frame in frames)
    first.save(path, save_all=True, append_images=others, duration=_FRAME_MILLISECONDS, loop=0)


def _render_interface(field: meshio.Mesh, level: float, title: str, path: Path) -> bool:
    # In a process of its own, because VTK crashes where it finds no OpenGL.
    with tempfile.TemporaryDirectory() as scratch:
        meshio.vtu.write(data := Path(scratch) / "field.vtu", field, compression=None)
        script = Path(__file__).with_name("render.py")
        command = [sys.executable, "-P", str(script), str(data), str(level), title, str(path)]
        # Before 9.4, VTK needs an X server.
        attempts = [command, ["xvfb-run", "-a", *command]] if which("xvfb-run") else [command]
        try:
            for attempt in attempts:
                done = subprocess.run(attempt, capture_output=True, timeout=_RENDER_SECONDS)
                if not done.returncode:
                    return True
            cause = "pyvista could not render. It needs a display, OSMesa or xvfb-run"
        except subprocess.TimeoutExpired:
            cause = f"rendering took over {_RENDER_SECONDS} s"
    warn(f"Could not draw {path.name}: {cause}.")
    return False
