"""Lets scripts import DOLFINx or PETSc first, where these come from the binary wheel.

That wheel finds its MPI library only once mpi4py has loaded it. Python runs this at start-up,
through dolfinx_ch.pth, and it does nothing until one of the wheel's compiled modules is imported.
"""

import sys


class MpiFirst:
    @staticmethod
    def find_spec(name, path=None, target=None):
        if name in ("dolfinx.cpp", "petsc4py.lib", "petsc4py.PETSc"):
            from importlib import import_module, util

            if util.find_spec("dolfinx_solver"):
                import_module("mpi4py.MPI")


sys.meta_path.insert(0, MpiFirst)
