"""Case files, good and bad."""

import pytest
from helpers import SMALL_CASE, command, write

from dolfinx_ch.cases.reading import read_case


def edited(old, new):
    assert old in SMALL_CASE
    return SMALL_CASE.replace(old, new)


COMMENTED = "# 5 µm, café\n" + SMALL_CASE
ORDINARY = {
    "byte-order mark": COMMENTED.encode("utf-8-sig"),
    "UTF-16": COMMENTED.encode("utf-16"),
    "UTF-16 without a mark": COMMENTED.encode("utf-16-be"),
    "code page": COMMENTED.encode("cp1252"),
    "CRLF": SMALL_CASE.replace("\n", "\r\n"),
    "whole floats": edited("[12, 12]", "[12.0, 12.0]"),
    "capital axis": edited('["x"]', '["X"]'),
    "formula for a number": edited("mobility = 0.1", 'mobility = "1/10"'),
    "number for a formula": edited("[model]", "[model]\nsource = 0\nvelocity = [0, 0]"),
    "named potential": edited("[model]", '[model]\npotential = { name = "double-well" }'),
}


@pytest.mark.parametrize("form", ORDINARY)
def test_ordinary_files_give_the_same_result(folder, form):
    clean = command("check", write(folder / "clean.toml", SMALL_CASE))
    assert clean[0] == 0
    assert command("check", write(folder / "my cases" / "a case.toml", ORDINARY[form])) == clean


BAD = [
    (edited("mobility", "mobilty"), "model.mobilty", "Did you mean 'mobility'"),
    (edited("[time]", "[tiem]"), "tiem", "Did you mean 'time'"),
    (edited("seed = 3", "atol = 3"), "initial.atol", "Move it to [time]"),
    (edited("end = 0.3", ""), "time.end is missing", "positive time"),
    (edited("end = 0.3", "end = nan"), "time.end = nan", "finite"),
    (edited("end = 0.3", "end = true"), "time.end = True", "positive time"),
    (edited("[12, 12]", "[12]"), "mesh.cells = [12]", "2 whole numbers"),
    (edited("[12, 12]", "[12.5, 12]"), "mesh.cells = [12.5, 12]", "whole number"),
    (edited("[12, 12]", "[2, 12]"), "mesh.cells", "at least 3"),
    (edited("[12, 12]", "[200000, 200000]"), "40,000,000,000 cells", "GB"),
    (edited('["x"]', '["z"]'), "mesh.periodic = 'z'", "x, y"),
    (edited("0.1\n", "-0.1\n"), "model.mobility = -0.1", "greater than 0"),
    (edited("[model]", "[model]\nkappa = 1"), "kappa = 1", "exactly one"),
    (edited("[model]", '[model]\nvelocity = ["1"]'), "model.velocity", "2 formulas"),
    (edited("[model]", '[model]\nsource = "log(-x)"'), "source", "not finite"),
    (edited("[model]", '[model]\npotential = "c^2"'), "model.potential = 'c^2'", "phi"),
    (
        edited("[model]", '[model]\npotential = { name = "flory-huggins" }'),
        "potential.chi",
        "missing",
    ),
    (edited("0.1 + 0.3", "log(x - 0.5) + 0.3"), "initial phi is nan", "logarithm"),
    (edited("0.1 + 0.3", "9^9^9^9"), "initial.phi", "overflows"),
    (edited("0.05", "0,05"), "epsilon = 0,05", "decimal comma"),
    (edited("0.05", '"0,05"'), "model.epsilon", "decimal comma"),
    (edited("[0.1, 0.2]", "[0,1, 0,2]"), "line 19", "decimal comma"),
    (edited("0.05", "5e-9"), "cell size is 0.0833", "same units"),
    (edited("[mesh]", '[mesh]\nfile = "a.msh"'), "mesh.size", "Remove one"),
    ('[mesh]\nfile = "a.msh"\n' + SMALL_CASE.partition("\n\n")[2], "a.msh", "does not exist"),
    (SMALL_CASE + '[method]\nsolver = "tensr"', "'tensr'", "Did you mean 'tensor'"),
    (SMALL_CASE + '[method]\npetsc = { pc_python_type = "a.b" }', "pc_python_type", "run code"),
    (SMALL_CASE + '[method]\npetsc = { ksp_view = "ascii:f" }', "ksp_view", "write files"),
    (SMALL_CASE + "[parameters]\nx = 1", "parameters.x", "taken"),
    (SMALL_CASE + "#" * 2**20, "limit", "1,048,576 bytes"),
    ("a = " + "[" * 5000, "nests", "too deeply"),
    (bytes(range(256)), "case.toml", "not valid TOML"),
]


@pytest.mark.parametrize(("text", "cause", "remedy"), BAD, ids=[entry[1] for entry in BAD])
def test_bad_input_gives_one_message_and_writes_nothing(folder, text, cause, remedy):
    status, _, errors = command(
        "run", write(folder / "case.toml", text), "--output", folder / "out"
    )
    [message] = errors.splitlines()
    assert status == 2
    assert cause in message
    assert remedy in message
    assert not (folder / "out").exists()


def test_settings_take_toml_values_and_bare_words(folder):
    settings = [
        "mesh.cells=[4, 5]",
        "method.solver=direct",
        "initial.phi=x - 1",
        "method.petsc.ksp_rtol=1e-3",
    ]
    case = read_case(write(folder / "case.toml", SMALL_CASE), settings)
    assert (case.mesh.cells, case.method.solver, case.initial.phi) == ([4, 5], "direct", "x - 1")
    assert case.method.petsc == {"ksp_rtol": 1e-3}


def test_every_example_is_valid(folder):
    names = [line.split()[0] for line in command("example")[1].splitlines()]
    assert "bubbles" in names
    for name in names:
        status, out, _ = command(
            "check", write(folder / f"{name}.toml", command("example", name)[1])
        )
        assert status == 0
        assert all(fact in out for fact in ("unknowns", "interface width", "solver", "memory"))
