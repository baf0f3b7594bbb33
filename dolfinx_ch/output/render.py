"""A script that draws the surface φ = level. Arguments: field file, level, title, picture."""

import sys

import pyvista


def render(field: str, level: float, title: str, picture: str) -> None:
    grid = pyvista.read(field)
    # Joining the cells' points closes the cracks between their pieces of surface.
    surface = grid.clean(tolerance=1e-9 * grid.length).contour([level], scalars="phi")
    plotter = pyvista.Plotter(off_screen=True, window_size=[700, 700])
    plotter.add_mesh(grid.outline(), color="black")
    if surface.n_points:
        plotter.add_mesh(surface, color="#d6604d", smooth_shading=True)
    plotter.add_text(title, font_size=12)
    plotter.screenshot(picture)


if __name__ == "__main__":
    render(sys.argv[1], float(sys.argv[2]), sys.argv[3], sys.argv[4])
