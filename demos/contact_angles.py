"""Drops start as hemispheres, and settle at the wall's contact angle."""

import basix.ufl
import numpy as np
import ufl
from common import comm, launch, panels, save, say
from dolfinx import mesh as meshes

import dolfinx_ch as ch

EPSILON, RADIUS = 0.02, 0.4


def over_a_cylinder(around=18, outward=10):
    """Quadratic cells above a cylinder of radius 1, whose top is at the origin."""
    turn, radius = np.meshgrid(
        np.linspace(0, 1.1, 2 * around + 1), np.linspace(1, 1.7, 2 * outward + 1), indexing="ij"
    )
    points = np.column_stack([(radius * np.sin(turn)).ravel(), (radius * np.cos(turn)).ravel() - 1])
    corners = np.arange(len(points)).reshape(turn.shape)[:-1:2, :-1:2].ravel()
    element = basix.ufl.element("Lagrange", "quadrilateral", 2, shape=(2,))
    offsets = (2 * element.basix_element.points @ [turn.shape[1], 1]).round().astype(np.int64)
    cells = corners[:, None] + offsets
    if comm.rank:
        cells, points = cells[:0], points[:0]
    return meshes.create_mesh(comm, cells=cells, x=points, e=ufl.Mesh(element))


def on_the_cylinder(x):
    return np.hypot(x[0], x[1] + 1) < 1.001


def on_the_floor(x):
    return x[1] < 1e-9


def settled(mesh, angle, wall, epsilon=EPSILON):
    """The sides through the origin are planes of symmetry."""

    def hemisphere(x):
        return np.tanh((RADIUS - np.linalg.norm(x, axis=0)) / (np.sqrt(2) * epsilon))

    where = {"substrate": ch.Wall(contact_angle=angle, where=wall)}
    model = ch.Model(epsilon=epsilon, walls=where)
    return ch.Simulation(mesh, model, hemisphere, degree=4, atol=3e-3).run(until=1e3)


def main(folder, quick):
    flat = {
        "quadrilaterals": (ch.box_mesh((1, 0.7), (16, 11)), on_the_floor),
        "triangles": (ch.box_mesh((1, 0.7), (18, 13), cell_type="triangle"), on_the_floor),
        "curved wall": (over_a_cylinder(), on_the_cylinder),
    }
    angles, found = [60] if quick else [30, 60, 120, 150], {}
    if quick:
        flat = {"curved wall": (over_a_cylinder(13, 8), on_the_cylinder)}
    figure, axes = panels(len(flat), len(angles), (10, 6), squeeze=False)
    for row, (name, (mesh, wall)) in zip(axes, flat.items(), strict=True):
        for panel, angle in zip(row, angles, strict=True):
            result = settled(mesh, angle, wall)
            found[name, angle] = ch.analysis.contact_angle(result.phi, wall)
            say(f"{name}, {angle}°: {found[name, angle]:.2f}°")
            result.plot(axes=panel)
            panel.set(title=f"{name}: {found[name, angle]:.1f}°")
            panel.set_axis_off()
            panel.child_axes[0].remove()  # the colour bar
    save(figure, folder / "contact-angles.png")

    solids = {
        "axisymmetric": (ch.box_mesh((0.7, 0.5), (11, 8), symmetry="cylinder"), EPSILON),
        "3D": (ch.box_mesh((0.7, 0.5, 0.7), (7, 5, 7)), 0.025),
    }
    for name, (mesh, epsilon) in {}.items() if quick else solids.items():
        result = settled(mesh, 60, on_the_floor, epsilon)
        found[name, 60] = ch.analysis.contact_angle(result.phi, on_the_floor)
        say(f"{name}, 60°: {found[name, 60]:.2f}°")
    return found


if __name__ == "__main__":
    launch(main)
