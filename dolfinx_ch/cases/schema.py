"""The keys of a case file. Each description is the remedy that an error message gives."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("true and false are not numbers")
    if isinstance(value, str) and re.fullmatch(r"[-+]?\d+,\d+\w*", value.strip()):
        raise ValueError("that is a decimal comma; write a point")
    return value


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _axes(value: Any) -> Any:
    return list(value) if isinstance(value, str) else value


def _formula(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError("this is neither a formula nor a number")
    return value


def _harmless(options: dict[str, Any]) -> dict[str, Any]:
    """PETSc can load Python code, write files and open sockets. A case file may do none of it."""
    for name, value in options.items():
        plain = isinstance(value, int | float) or re.fullmatch(r"[\w.,+-]*", str(value))
        reports = re.search("view|monitor|converged_(reason|rate)|draw|dump|file|ooc", name.lower())
        if (
            not re.fullmatch(r"-?\w+", name)
            or not plain
            or "python" in f"{name} {value}".lower()
            or (reports and (value not in (True, "") or re.search("draw|dump|ooc", name.lower())))
        ):
            raise ValueError(f"{name} could run code or write files, which needs the Python API")
    return options


Number = Annotated[float, BeforeValidator(_not_boolean), Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
Whole = Annotated[int, BeforeValidator(_not_boolean)]
Word = Annotated[str, BeforeValidator(_lower)]
Text = Annotated[Any, AfterValidator(_formula)]
List = BeforeValidator(_listed)


def _key(default: Any, remedy: str) -> Any:
    return Field(default, description=remedy)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", defer_build=True)


class MeshSection(Section):
    size: Annotated[list[Positive], List] | None = _key(None, "1, 2 or 3 positive lengths")
    cells: Annotated[list[Annotated[Whole, Field(gt=0)]], List] | None = _key(
        None, "a positive whole number per axis"
    )
    origin: Annotated[list[Number], List] | None = _key(None, "a number per axis")
    periodic: Annotated[list[Word], BeforeValidator(_axes)] | None = _key(
        None, 'a list of axes, such as ["x", "y"]'
    )
    cell_type: Word | None = _key(None, 'a name such as "triangle"')
    perturbation: NotNegative | None = _key(None, "a share of a cell, such as 0.06")
    file: str | None = _key(None, "the path of a .msh or .xdmf file")


class ModelSection(Section):
    potential: Any = _key("(1 - phi^2)^2 / 4", "a formula in phi, or a table with a name")
    kappa: Text = _key(None, "a positive number")
    epsilon: Text = _key(None, "a positive number")
    mobility: Text = _key(1.0, "a positive number, or a formula in phi")
    mobility_floor: Positive | None = _key(None, "a positive number")
    velocity: Annotated[list[Text], List] | None = _key(None, "a formula per axis")
    source: Text = _key(None, "a formula in x, y, z and t")


class InitialSection(Section):
    phi: Text = _key(..., "a formula in x, y and z")
    seed: Whole = _key(0, "a whole number")


class TimeSection(Section):
    end: Positive = _key(..., "a positive time")
    step: Positive | None = _key(None, "a positive time")
    adaptive: bool = _key(True, "true or false")
    max_step: Positive | None = _key(None, "a positive time")
    atol: Positive = _key(1e-4, "a positive number, such as 1e-4")
    rtol: NotNegative = _key(1e-5, "0 or a positive number, such as 1e-5")


class MethodSection(Section):
    scheme: Word = _key("mixed-dg", '"mixed-dg", "cg" or "interior-penalty"')
    degree: Annotated[Whole, Field(ge=0, le=2)] | None = _key(None, "0, 1 or 2")
    solver: Word = _key("auto", '"auto", or a name that `dolfinx-ch info` lists')
    petsc: Annotated[dict[str, Any], AfterValidator(_harmless)] = _key(
        {}, "a table of plain options, such as { ksp_rtol = 1e-8 }"
    )


class OutputSection(Section):
    times: Annotated[list[NotNegative], List] = _key([], "a list of times, none negative")
    checkpoint_interval: Positive = _key(600.0, "a positive number of seconds")
    fields: bool = _key(True, "true or false")
    pictures: bool = _key(True, "true or false")


class Case(Section):
    parameters: dict[str, Number] = _key({}, "a finite number for each name")
    mesh: MeshSection = _key(..., "a [mesh] table")
    model: ModelSection = _key(..., "a [model] table")
    initial: InitialSection = _key(..., "an [initial] table")
    time: TimeSection = _key(..., "a [time] table")
    method: MethodSection = Field(default_factory=MethodSection, description="a [method] table")
    output: OutputSection = Field(default_factory=OutputSection, description="an [output] table")
