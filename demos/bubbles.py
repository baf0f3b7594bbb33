"""The paper's five bubbles, which merge over five decades of step size."""

import numpy as np
from common import energies_at, launch, panels, save, say, snapshots

import dolfinx_ch as ch

BUBBLES = [
    (0.5, 0.32, 0.23),
    (1, 0.65, 0.25),
    (1.59, 0.6, 0.28),
    (0.55, 0.8, 0.09),
    (1.2, 0.17, 0.11),
]
# Fourier ETDRK4 (384×192 modes, step 0.005) to t = 20; at the end, two flat interfaces.
REFERENCE = {2: 0.11433, 4: 0.11031, 8: 0.09933, 12: 0.09438, 20: 0.08589, 1000: 0.03771}


def initial(x):
    inside = [(x[0] - a) ** 2 + 0.8 * (x[1] - b) ** 2 < r**2 for a, b, r in BUBBLES]
    return np.where(np.any(inside, axis=0), 1.0, -1.0)


def main(folder, quick):
    mesh = ch.box_mesh((2, 1), (64, 32), periodic="xy")
    model = ch.Model(epsilon=0.02, mobility=0.01)
    simulation = ch.Simulation(mesh, model, initial, step=1e-5, max_step=12)
    times = list(REFERENCE)[: 2 if quick else None]
    history = snapshots(simulation, times, folder / "bubbles-fields.png", columns=2).history
    time, step, ours = history["time"][1:], history["dt"][1:], energies_at(history, times)

    figure, (top, bottom) = panels(2, size=(5.5, 4.2), sharex=True)
    top.loglog(time, step)
    bottom.plot(time, history["free_energy"][1:], label="dolfinx-ch")
    bottom.plot(REFERENCE.keys(), REFERENCE.values(), "ko", label="reference")
    top.set(ylabel="step size")
    bottom.set(xlabel="time", ylabel="free energy", xlim=(0.05, None), ylim=(0, 0.16))
    bottom.legend()
    save(figure, folder / "bubbles.png")

    # An event is a peak in the rate at which energy falls. Tiny ones come from the mesh.
    rate = -np.diff(history["free_energy"]) / step
    peaks = [i for i in range(8, len(rate) - 8) if rate[i] == rate[i - 8 : i + 9].max() > 1e-5]
    say("energies", ours.round(5), "events at", time[peaks].round(2))
    say(f"{len(step)} steps from {step.min():.1e} to {step.max():.3g}")
    say(f"mass drift {np.ptp(history['mass']) / abs(history['mass'][0]):.1e}")
    return ours / [REFERENCE[t] for t in times] - 1


if __name__ == "__main__":
    launch(main)
