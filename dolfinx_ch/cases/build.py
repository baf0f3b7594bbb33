"""From a checked case to a simulation."""

import inspect
import re
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx.mesh import Mesh

from dolfinx_ch.cases.formula import Formula
from dolfinx_ch.cases.parameters import TAKEN
from dolfinx_ch.cases.schema import Case
from dolfinx_ch.discretisations import SCHEMES
from dolfinx_ch.discretisations.initial import RandomField
from dolfinx_ch.meshes.box import box_mesh
from dolfinx_ch.meshes.files import read_mesh
from dolfinx_ch.meshes.grid import AXES, Box, checked_box
from dolfinx_ch.physics.model import Model
from dolfinx_ch.physics.potentials import double_well, flory_huggins
from dolfinx_ch.simulation.simulation import Simulation
from dolfinx_ch.solvers.choice import Outline, plan_solver
from dolfinx_ch.support.errors import InputError, one_of, positive, suggestion

_POTENTIALS: dict[str, Callable] = {"double-well": double_well, "flory-huggins": flory_huggins}


def build_simulation(case: Case, folder: Path, comm: MPI.Comm) -> Simulation:
    """`folder` is where the case's mesh file is looked for."""
    for name in case.parameters:
        if name in TAKEN or not re.fullmatch(r"[A-Za-z_]\w*", name, re.ASCII):
            raise InputError(
                f"parameters.{name}: this name is taken, or is not a plain word. Choose another."
            )
    box = _box(case)
    mesh = read_mesh(folder / case.mesh.file, comm=comm) if case.mesh.file else None
    axes = AXES[: box.dim if box else mesh.geometry.dim]  # type: ignore[union-attr]
    model = _model(case, axes)
    phi = Formula("initial.phi", case.initial.phi, [*axes, "random()", "normal()"], case.parameters)
    initial = RandomField(
        lambda x, draws: phi.with_numpy(
            dict(zip(AXES, x, strict=True)) | {"random()": draws.uniform, "normal()": draws.normal}
        ),
        case.initial.seed,
        phi.draws,
    )
    if box:
        mesh = _box_mesh(case, box, model, comm)
    time = case.time.model_dump(exclude={"end"})
    return Simulation(mesh, model, initial, **time, **case.method.model_dump())


def _box(case: Case) -> Box | None:
    section = case.mesh
    if section.file:
        if others := [k for k, v in section.model_dump(exclude={"file"}).items() if v]:
            raise InputError(f"mesh.{others[0]} is for a box, and mesh.file is set. Remove one.")
        return None
    if section.size is None or section.cells is None:
        missing = "size" if section.size is None else "cells"
        raise InputError(f"mesh.{missing} is missing. Give mesh.size and mesh.cells, or mesh.file.")
    try:
        return checked_box(
            section.size,
            section.cells,
            section.origin,
            section.periodic or [],
            section.cell_type,
            section.perturbation or 0.0,
        )
    except InputError as error:
        raise InputError(f"mesh.{error}") from None


def _box_mesh(case: Case, box: Box, model: Model, comm: MPI.Comm) -> Mesh:
    scheme = SCHEMES[one_of("method.scheme", case.method.scheme, SCHEMES)]
    degree, varies = scheme.checked_degree(case.method.degree), callable(model.mobility)
    outline = Outline(scheme, degree, box.cell_type, box.cell_count, box, varies, comm)
    plan_solver(case.method.solver, outline)  # refuses what cannot fit, before it is built
    return box_mesh(**case.mesh.model_dump(exclude_none=True, exclude={"file"}), comm=comm)


def _model(case: Case, axes: str) -> Model:
    section = case.model

    def formula(key: str, text: Any, variables: Collection[str]) -> Formula:
        return Formula(f"model.{key}", text, variables, case.parameters)

    def number(key: str, text: Any) -> float | None:
        return None if text is None else positive(f"model.{key}", formula(key, text, ()).constant)

    def of_phi(law: Formula) -> Callable:
        return lambda phi: law.with_ufl({"phi": phi})

    def of_place_and_time(key: str, text: Any) -> Callable:
        law = formula(key, text, [*axes, "t"])
        return lambda x, t: law.with_ufl({"t": t} | {axis: x[i] for i, axis in enumerate(axes)})

    if section.velocity is not None and len(section.velocity) != len(axes):
        raise InputError(
            f"model.velocity = {section.velocity}: give {len(axes)} formulas, one per axis."
        )
    components = [of_place_and_time("velocity", text) for text in section.velocity or []]
    mobility = formula("mobility", section.mobility, ["phi"])
    if isinstance(section.potential, dict):
        potential = _named_potential(section.potential, case.parameters)
    elif str(section.potential).strip().lower() in _POTENTIALS:
        potential = _named_potential({"name": section.potential.strip()}, case.parameters)
    else:
        potential = of_phi(formula("potential", section.potential, ["phi"]))
    return Model(
        kappa=number("kappa", section.kappa),
        epsilon=number("epsilon", section.epsilon),
        potential=potential,
        mobility=of_phi(mobility)
        if mobility.constant is None
        else number("mobility", section.mobility),  # type: ignore[arg-type]
        mobility_floor=section.mobility_floor,
        velocity=(lambda x, t: [u(x, t) for u in components]) if components else None,
        source=None if section.source is None else of_place_and_time("source", section.source),
    )


def _named_potential(table: dict[str, Any], parameters: dict[str, float]) -> Callable:
    make = _POTENTIALS[one_of("model.potential.name", table.get("name"), _POTENTIALS)]
    accepted = inspect.signature(make).parameters
    arguments = {}
    for key in table.keys() - {"name"}:
        if key not in accepted:
            raise InputError(f"model.potential.{key} is not a key. {suggestion(key, accepted)}")
        arguments[key] = Formula(f"model.potential.{key}", table[key], (), parameters).constant
    for key, parameter in accepted.items():
        if parameter.default is parameter.empty and key not in arguments:
            example = f'{{ name = "{table["name"]}", {key} = … }}'
            raise InputError(f"model.potential.{key} is missing. Write {example}.")
    try:
        return make(**arguments)
    except InputError as error:
        raise InputError(f"model.potential: {error}") from None
