"""The paper's 3D spinodal decomposition: mass, energy rate and step size."""

import numpy as np
import ufl
from common import comm, launch, panels, save, say
from dolfinx import fem

import dolfinx_ch as ch


def main(folder, quick):
    cells = 6 if quick else 12
    mesh = ch.box_mesh([cells / 12] * 3, [cells] * 3, periodic="xyz")
    model = ch.Model(epsilon=0.02, mobility=0.1)
    simulation = ch.Simulation(mesh, model, ch.noise(1, seed=1), step=1e-4)
    # The noise has a mean near zero, so the drift is measured against ∫|φ|.
    amount = comm.allreduce(fem.assemble_scalar(fem.form(abs(simulation.phi) * ufl.dx)))
    result = simulation.run(until=0.1 if quick else 4)
    history = result.history
    time, step = history["time"][1:], history["dt"][1:]
    drift = (history["mass"][1:] - history["mass"][0]) / amount
    rate = np.diff(history["free_energy"]) / step

    figure, (top, middle, bottom) = panels(3, size=(5.5, 5), sharex=True)
    top.plot(time, drift)
    middle.loglog(time, -rate)
    bottom.loglog(time, step)
    top.set(ylabel="mass drift / ∫|φ|")
    middle.set(ylabel="−dH/dt")
    bottom.set(ylabel="step size", xlabel="time")
    save(figure, folder / "spinodal-3d.png")
    result.plot(folder / "spinodal-3d-interface.png")
    say(f"{len(step)} steps, mass drift {abs(drift).max():.1e}, largest dH/dt {rate.max():.1e}")
    return abs(drift).max(), rate.max()


if __name__ == "__main__":
    launch(main)
