"""The docs' examples run, and the docs list what the product has."""

import re

import pytest
from helpers import ROOT, command, write

import dolfinx_ch as ch
from dolfinx_ch.cases.schema import Case
from dolfinx_ch.simulation.history import Row
from dolfinx_ch.solvers.choice import SOLVERS

pytestmark = pytest.mark.serial
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, folder, monkeypatch):
    monkeypatch.chdir(folder)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert names["simulation"].time > 0


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "toml")], ids=lambda p: p.name)
def test_case_files_are_valid(page, folder):
    for text in blocks(page, "toml"):
        assert command("check", write(folder / "case.toml", text))[0] == 0


def test_the_reference_pages_are_complete():
    sections = [
        getattr(field.annotation, "model_fields", ()) for field in Case.model_fields.values()
    ]
    listed = {
        "case-file.md": [key for keys in sections for key in keys],
        "python.md": [*ch.__all__, *ch.analysis.__all__],
        "output.md": Row._fields,
        "solvers.md": SOLVERS,
    }
    for page, names in listed.items():
        text = (ROOT / "docs" / page).read_text(encoding="utf-8")
        assert [name for name in names if not re.search(rf"`{name}\b", text)] == []
