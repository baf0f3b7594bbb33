"""A spherical particle takes up lithium by Butler-Volmer kinetics, while its voltage is ramped.

The model is that of Zeng and Bazant (SIAM J. Appl. Math. 74, 2014). Energies are in units of kT.
"""

import numpy as np
import ufl
from common import launch, panels, save, say

import dolfinx_ch as ch

OMEGA, EXCHANGE = 3.0, 0.2


def electrolyte(t):
    """Its chemical potential, which is minus the voltage."""
    return -1.2 + 0.1 * t


def butler_volmer(c, mu_c, t):
    overpotential = mu_c - electrolyte(t)
    return -2 * EXCHANGE * (1 - c) * ufl.exp(mu_c / 2) * ufl.sinh(overpotential / 2)


def main(folder, quick):
    model = ch.Model(
        fields=["c"],
        kappa=1e-3,
        potential=ch.flory_huggins(chi=OMEGA),
        mobility=lambda c: c * (1 - c),
        walls={"xmax": ch.Wall(flux=butler_volmer)},
    )
    mesh = ch.box_mesh([1], [16 if quick else 32], symmetry="sphere")
    simulation = ch.Simulation(mesh, model, 0.02, degree=4, max_step=0.25)
    radii, rows = np.linspace(0, 1, 201), []

    def record(simulation):
        surface = simulation.at([[1.0]], "mu_c")[0]
        rows.append([simulation.mass / (4 * np.pi / 3), surface, *simulation.at(radii[:, None])])
        if rows[-1][0] > 0.95:
            simulation.stop()

    history = simulation.run(until=100, observers=record).history
    filling, surface, profiles = *np.array(rows).T[:2], np.array(rows)[:, 2:]
    imbalance = abs(history["mass_c"] - history["mass_c"][0] - history["wall_mass_c"]).max()
    half = profiles[filling.searchsorted(0.5)]
    say(f"Mass less what has entered: {imbalance:.0e}")
    say(f"Half full, the core has c = {half[0]:.3f} and the shell c = {half[-1]:.3f}")

    figure, (inside, curve) = panels(1, 2, (8, 3.2))
    for share in (0.15, 0.3, 0.5, 0.7, 0.85):
        inside.plot(radii, profiles[filling.searchsorted(share)], label=f"{share:.0%} full")
    inside.set(xlabel="radius", ylabel="c")
    inside.legend(fontsize=8)
    curve.plot(filling, -surface, label="the surface's equilibrium")
    curve.plot(filling, -electrolyte(history["time"]), label="applied")
    curve.set(xlabel="filling", ylabel="voltage, in kT/e")
    curve.legend(fontsize=8)
    save(figure, folder / "battery-particle.png")
    return imbalance, half[0], half[-1]


if __name__ == "__main__":
    launch(main)
