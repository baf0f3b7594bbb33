"""A structure-preserving Cahn-Hilliard solver on DOLFINx.

The names in ``__all__`` are the public interface; everything else may change.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from dolfinx_ch.support.errors import InputError, SimulationWarning, SolverError, require_dolfinx
from dolfinx_ch.support.threads import limit_threads

if TYPE_CHECKING:
    from dolfinx_ch import analysis
    from dolfinx_ch.cases.arrays import read_array
    from dolfinx_ch.discretisations.initial import noise
    from dolfinx_ch.meshes.box import box_mesh
    from dolfinx_ch.meshes.cells import usable_mesh
    from dolfinx_ch.meshes.files import read_mesh
    from dolfinx_ch.output.checkpoint import load_checkpoint, save_checkpoint
    from dolfinx_ch.output.folder import Output
    from dolfinx_ch.output.progress import Progress
    from dolfinx_ch.output.saved import load
    from dolfinx_ch.output.views import plot
    from dolfinx_ch.physics.fluid import Fluid
    from dolfinx_ch.physics.model import Model
    from dolfinx_ch.physics.potentials import double_well, flory_huggins
    from dolfinx_ch.physics.walls import Wall
    from dolfinx_ch.simulation.schedule import scheduled
    from dolfinx_ch.simulation.simulation import Simulation

__version__ = "0.1.0"

__all__ = [
    "Fluid",
    "InputError",
    "Model",
    "Output",
    "Progress",
    "Simulation",
    "SimulationWarning",
    "SolverError",
    "Wall",
    "analysis",
    "box_mesh",
    "double_well",
    "flory_huggins",
    "load",
    "load_checkpoint",
    "noise",
    "plot",
    "read_array",
    "read_mesh",
    "save_checkpoint",
    "scheduled",
    "usable_mesh",
]

# Imported on first use, so that the command line starts quickly and can explain a missing DOLFINx.
_HOMES = {
    "Fluid": "physics.fluid",
    "Model": "physics.model",
    "Output": "output.folder",
    "Progress": "output.progress",
    "Simulation": "simulation.simulation",
    "Wall": "physics.walls",
    "analysis": "analysis",
    "box_mesh": "meshes.box",
    "double_well": "physics.potentials",
    "flory_huggins": "physics.potentials",
    "load": "output.saved",
    "load_checkpoint": "output.checkpoint",
    "noise": "discretisations.initial",
    "plot": "output.views",
    "read_array": "cases.arrays",
    "read_mesh": "meshes.files",
    "save_checkpoint": "output.checkpoint",
    "scheduled": "simulation.schedule",
    "usable_mesh": "meshes.cells",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require_dolfinx()
    module = importlib.import_module(f"{__name__}.{_HOMES[name]}")
    return module if name == _HOMES[name] else getattr(module, name)


def __dir__() -> list[str]:
    return __all__


limit_threads()
if "IPython" in sys.modules:
    importlib.import_module(f"{__name__}.output.shell").show_meshes()
