"""The shipped examples, side by side."""

from common import comm, launch, panels, run_example, save, say

# Each one's share of the width.
SHOWN = {
    "ternary": 1,
    "block-copolymer": 1,
    "thin-film": 1,
    "sessile-drop": 2.67,
    "rising-bubble": 0.5,
    "rayleigh-taylor": 0.35,
}
ALONE = {
    "ternary": "ternary.png",
    "sessile-drop": "sessile-drop.png",
    "rising-bubble": "rising-bubble-fields.png",
}


def main(folder, quick):
    figure, axes = panels(1, len(SHOWN), (12, 2.3), width_ratios=list(SHOWN.values()))
    runs = {}
    for name, panel in zip(SHOWN, axes, strict=True):
        saved = runs[name] = run_example(name, folder, *["time.end=1e-3"] * quick)
        steps, seconds = saved.summary["steps"], saved.summary["seconds"]["stepping"]
        say(f"{name}: {steps} steps in {seconds:.0f} s")
        if comm.rank == 0:
            saved.plot(axes=panel)
            for extra in [*panel.child_axes, *filter(None, [panel.get_legend()])]:
                extra.remove()
            panel.set_title(name.replace("-", "-\n") if SHOWN[name] < 1 else name, fontsize=10)
            panel.set_axis_off()
            if name in ALONE:
                saved.plot(folder / ALONE[name], dpi=90)
    save(figure, folder / "gallery.png")
    return runs


if __name__ == "__main__":
    launch(main)
