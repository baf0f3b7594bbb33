"""Scenes and tables as matplotlib figures. This imports neither MPI nor DOLFINx."""

import io
import itertools
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize, to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from dolfinx_ch.output.scene import MARGINS, PALETTE, Scene

_BACKGROUND = "#f4f1ea"
_BAR_INCHES, _GAP_INCHES = 0.12, 0.1
_PLAIN_POWERS = (-3, 5)
_GREEK = {"phi": "φ", "mu": "μ", "psi": "ψ", "eta": "η", "theta": "θ", "rho": "ρ"}


class Picture(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(data := io.BytesIO(), format="png", dpi=100)
        return data.getvalue()


def save(figure: Figure, path: Any, dpi: float) -> None:
    is_png = not isinstance(path, Path) or path.suffix.lower() == ".png"
    quick: dict[str, Any] = {"pil_kwargs": {"compress_level": 3}} if is_png else {}
    figure.savefig(path, dpi=dpi, **quick)


def field_figure(scene: Scene, size: Any = None) -> Picture:
    width, height = scene.figure_size() if size is None else size
    left, bottom, right, top = MARGINS
    has_key = scene.is_mapped or len(scene.limits) > 1
    if scene.dim == 3:
        left = bottom = 0
    if not has_key:
        right = 0.25 * (scene.dim == 1)
    figure = Picture(figsize=(width, height))
    room = (left / width, bottom / height, 1 - (left + right) / width, 1 - (bottom + top) / height)
    paint(scene, figure.add_axes(room))
    return figure


def paint(scene: Scene, axes: Any) -> None:
    colours = dict(zip(scene.limits, itertools.cycle(PALETTE), strict=False))
    # A given height spares matplotlib a search for room.
    axes.set_title(scene.title, y=1, pad=7, fontsize="medium")
    if scene.dim == 1:
        _curves(scene, axes, colours)
    elif scene.dim == 2:
        _plane(scene, axes, colours)
    else:
        axes.imshow(scene.image)
        axes.set_axis_off()
    inches = axes.get_position().width * axes.figure.bbox.width / axes.figure.dpi
    if scene.is_mapped:
        ((name, limits),) = scene.limits.items()
        low, height = (0.2, 0.6) if scene.dim == 3 else (0, 1)
        bar = axes.inset_axes((1 + _GAP_INCHES / inches, low, _BAR_INCHES / inches, height))
        mapping = ScalarMappable(Normalize(*limits), scene.cmap)
        axes.figure.colorbar(mapping, cax=bar, label=_label(name)).formatter.set_powerlimits(
            (-2, 4)
        )
        bar.yaxis.set_offset_position("left")
    elif len(colours) > 1:
        keys = [Patch(color=colour, label=_label(name)) for name, colour in colours.items()]
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1), "handlelength": 1}
        axes.legend(handles=keys, frameon=False, **place)


def mesh_figure(outlines: np.ndarray) -> Picture:
    figure = Picture(figsize=(4.5, 4.5), layout="constrained")
    axes = figure.add_subplot(aspect="equal", xlabel="x", ylabel="y")
    axes.add_collection(LineCollection(list(outlines), colors=PALETTE[0], linewidths=0.4))
    axes.autoscale()
    return figure


def history_figure(history: dict[str, np.ndarray]) -> Picture:
    figure, (energy, mass, step) = _panels(["energy", "change of mass", "step size"])
    time, steps = history["time"], history["dt"][1:]
    energies = [name for name in ("free", "kinetic", "potential") if f"{name}_energy" in history]
    for name in energies:
        values = history[f"{name}_energy"]
        # A fluid's energies differ too much in size to share an axis, and their changes do not.
        energy.plot(time, values - values[0] * (len(energies) > 1), label=name)
    energy.set_ylabel("change of energy" if len(energies) > 1 else "free energy")
    fields = [name[:-4] for name in history if name.endswith("_min")]
    for name in fields:
        if (masses := history.get(f"mass_{name}", history.get("mass"))) is not None:
            mass.plot(time, masses - masses[0], label=_label(name))
    for axes in (energy, mass):
        if len(axes.lines) > 1:
            axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handlelength=1)
            figure.subplots_adjust(right=0.83)
    if len(steps):
        # Powers of ten in plain text, as matplotlib's own take longer than the rest of the figure.
        powers = np.log10(steps)
        step.plot(time[1:], powers)
        _decades(step.yaxis, powers.min(), powers.max())
        step.set_ylim(np.floor(powers.min()) - 0.1, np.ceil(powers.max()) + 0.1)
        if _spans_decades(time):
            _logarithmic_time(step, time)
    return figure


def analysis_figure(table: dict[str, np.ndarray]) -> Picture:
    names, time = [name for name in table if name != "time"], table["time"]
    figure, panels = _panels([name.replace("_", " ") for name in names])
    is_logarithmic = len(time) > 2 and time[1] > 0 and time[-1] > 100 * time[1]
    shown = time > 0 if is_logarithmic else slice(None)
    for name, axes in zip(names, panels, strict=True):
        axes.plot(time[shown], table[name][shown], "o-", markersize=3)
        if is_logarithmic:
            axes.set_xscale("log")
    panels[-1].yaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
    return figure


def _label(name: str) -> str:
    if name.startswith("mu_"):
        return f"μ of {_label(name[3:])}"
    stem = name.rstrip("_0123456789")
    return "speed" if name == "velocity" else _GREEK.get(stem, stem) + name[len(stem) :]


def _curves(scene: Scene, axes: Any, colours: dict[str, str]) -> None:
    for name, (x, values) in scene.layers.items():
        axes.plot(x, values, color=colours[name])
    low, high = np.min(list(scene.limits.values())), np.max(list(scene.limits.values()))
    margin = (high - low) / 25
    axes.set(xlim=scene.bounds[:, 0], ylim=(low - margin, high + margin))
    axes.set(xlabel=scene.axis_names[0], ylabel=_label(name) if len(colours) == 1 else "")
    axes.ticklabel_format(scilimits=_PLAIN_POWERS)


def _plane(scene: Scene, axes: Any, colours: dict[str, str]) -> None:
    extent, aspect = tuple(scene.bounds.T.ravel()), "equal" if scene.is_to_scale else "auto"
    blur = "bilinear" if scene.is_coarse else "none"
    image = _mapped(scene) if scene.is_mapped else _blended(scene, colours)
    axes.imshow(
        image.swapaxes(0, 1), origin="lower", extent=extent, aspect=aspect, interpolation=blur
    )
    ink = "black" if not scene.is_mapped or _is_light(image) else "white"
    if scene.velocity is not None and (speed := np.hypot(*scene.velocity.T))[speed >= 0].any():
        x, y = _centres(scene, scene.velocity)
        widths = 0.25 + 0.9 * np.nan_to_num(speed) / np.nanmax(speed)
        density = 1.3 * np.maximum(np.divide(speed.shape[::-1], max(speed.shape)), 0.4)
        u, v = np.ma.masked_invalid(scene.velocity.T / np.nanmax(speed))
        axes.streamplot(x, y, u, v, density=density, color=ink, linewidth=widths, arrowsize=0.7)
    if scene.interface is not None and np.nanmin(scene.interface) < 0 < np.nanmax(scene.interface):
        x, y = _centres(scene, scene.interface)
        axes.contour(x, y, scene.interface.T, [0], colors="black", linewidths=1.2)
    if scene.outline is not None:
        walls = LineCollection(list(scene.outline), colors="black", linewidths=1, capstyle="round")
        axes.add_collection(walls).set_clip_on(False)
    axes.set(xlim=extent[:2], ylim=extent[2:])
    axes.set(xlabel=scene.axis_names[0], ylabel=scene.axis_names[1])
    axes.ticklabel_format(scilimits=_PLAIN_POWERS)


def _mapped(scene: Scene) -> np.ndarray:
    ((name, samples),) = scene.layers.items()
    return ScalarMappable(Normalize(*scene.limits[name]), scene.cmap).to_rgba(samples, bytes=True)


def _blended(scene: Scene, colours: dict[str, str]) -> np.ndarray:
    """Each field is laid over those before it, as opaque as it is high in its range."""
    image = np.array(to_rgb(_BACKGROUND))
    for name, samples in scene.layers.items():
        low, high = scene.limits[name]
        opacity = np.nan_to_num((samples - low) / (high - low)).clip(0, 1)[..., None]
        image = image + opacity * (to_rgb(colours[name]) - image)
    return (255 * np.dstack([image, ~np.isnan(samples)])).round().astype(np.uint8)


def _is_light(image: np.ndarray) -> bool:
    some = image[::8, ::8]
    return np.median(some[some[..., 3] > 0][:, :3] @ [0.3, 0.6, 0.1]) > 110


def _centres(scene: Scene, samples: np.ndarray) -> list[np.ndarray]:
    ends = zip(*scene.bounds, samples.shape, strict=False)
    return [low + (high - low) * (np.arange(n) + 0.5) / n for low, high, n in ends]


def _panels(labels: list[str]) -> tuple[Picture, Any]:
    figure = Picture(figsize=(6.6, 0.6 + 1.8 * len(labels)))
    figure.subplots_adjust(left=0.14, right=0.96, bottom=0.085, top=0.955, hspace=0.2)
    panels = figure.subplots(len(labels), sharex=True)
    for label, axes in zip(labels, panels, strict=True):
        axes.set_prop_cycle(color=PALETTE)
        axes.set_ylabel(label)
        axes.set_title("", y=1)
        axes.yaxis.set_label_coords(-0.125, 0.5)
        axes.xaxis.set_label_coords(0.5, -0.2)
        axes.locator_params(axis="y", nbins=4)
        axes.ticklabel_format(scilimits=_PLAIN_POWERS)
    panels[-1].set_xlabel("time")
    return figure, panels


def _spans_decades(time: np.ndarray) -> bool:
    """Whether most steps would be squeezed into the start of a linear axis."""
    return time[1] > 0 and np.median(time) < 0.1 * time[-1] and time[-1] > 1000 * time[1]


def _logarithmic_time(axes: Any, time: np.ndarray) -> None:
    for panel in axes.figure.axes:
        for line in panel.lines:
            x, y = line.get_data()
            line.set_data(np.log10(x[x > 0]), y[x > 0])
    ends = np.log10(time[[1, -1]])
    _decades(axes.xaxis, *ends)
    axes.set_xlim(*ends)


def _decades(axis: Any, low: float, high: float) -> None:
    """Label an axis that holds logarithms."""
    first, last = int(np.floor(low)), int(np.ceil(high))
    powers = range(first, last + 1, (last - first) // 6 + 1)
    raised = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
    axis.set_ticks(powers, ["10" + str(power).translate(raised) for power in powers])
