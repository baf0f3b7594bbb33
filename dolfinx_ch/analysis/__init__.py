"""Measures of a phase field. Each takes φ as a `Function`, and is collective under MPI.

`level` is the value of φ that parts the phases. It defaults to midway between its extremes.
"""

from dolfinx_ch.analysis.phases import drop_sizes, interface_area, phase_fraction
from dolfinx_ch.analysis.spectrum import characteristic_length, structure_factor

__all__ = [
    "characteristic_length",
    "drop_sizes",
    "interface_area",
    "phase_fraction",
    "structure_factor",
]
