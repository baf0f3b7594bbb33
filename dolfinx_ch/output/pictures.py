"""Callers move to `views` and `final`."""

from dolfinx_ch.output import painting, views


def draw_function(phi, time, path):
    views.plot(phi, path)


def draw_history(history, path):
    painting.save(painting.history_figure(history), path, 130)
