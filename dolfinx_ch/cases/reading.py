"""From the bytes of a case file to a checked case."""

import codecs
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pydantic import BaseModel, ValidationError

from dolfinx_ch.cases.schema import Case
from dolfinx_ch.support.errors import InputError, suggestion

MAX_BYTES = 2**20
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ENDLESS_KEY = re.compile(r"""(?:\.[ \t]*[\w"'-]++[ \t]*){100}""")
_NUMBER_LIST = re.compile(r"=\s*\[([-+\d.eE,\s]*)\]")


def read_case(path: Path, settings: Sequence[str] = ()) -> Case:
    """Read a case file, with each ``section.key=value`` of `settings` applied."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(
            f"The case file '{path}' cannot be read: {error.strerror}. Check its path. "
            "`dolfinx-ch example NAME` prints a case, and `dolfinx-ch resume` continues a folder."
        ) from None
    if len(data) > MAX_BYTES:
        raise InputError(f"'{path}' is over the limit of {MAX_BYTES:,} bytes for a case file.")
    tables = _parse(_decode(data), path)
    for setting in settings:
        _apply(setting, tables)
    try:
        return Case.model_validate(tables)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the misspelling is the cause.
        first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise InputError(_explain(first, tables)) from None


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")  # keys and formulas are ASCII in any page
    return re.sub("\r\n?", "\n", text).replace("\N{NO-BREAK SPACE}", " ").rstrip("\x1a")


def _parse(text: str, path: Path) -> dict[str, Any]:
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        numbers = _NUMBER_LIST.search(line.partition("#")[0])
        if numbers and re.search(r"\d,\d", numbers[1]) and re.search(r",\s+\S", numbers[1]):
            raise InputError(
                f"'{path}', line {number}: {line.strip()[:80]!r} may hold a decimal comma. "
                "Write decimals with a point, and a space after each comma of a list."
            )
    try:
        if _ENDLESS_KEY.search(text):
            raise RecursionError
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(
            f"'{path}' nests its tables or lists too deeply for a case file."
        ) from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = lines[int(place[1]) - 1 if place else -1].strip()[:80]
        remedy = "Write key = value, with text and formulas in straight quotes."
        if re.search(r"\d,\d", line):
            remedy = "If that is a decimal comma, write a point."
        elif "\\" in line:
            remedy = "Write paths with / in place of \\."
        raise InputError(f"'{path}' is not valid TOML: {error}: {line!r}. {remedy}") from None


def _apply(setting: str, tables: dict[str, Any]) -> None:
    key, equals, text = setting.partition("=")
    *sections, name = key.strip().split(".")
    if not equals or not sections:
        raise InputError(f"--set {setting!r}: write section.key=value, such as time.end=10.")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        value = text.strip()  # the shell has taken the quotes off a word or a formula
    for section in sections:
        tables = tables.setdefault(section, {})
        if not isinstance(tables, dict):
            raise InputError(f"--set {setting!r}: {section} is not a table. Set it as a whole.")
    tables[name] = value


def _explain(problem: Any, tables: dict[str, Any]) -> str:
    """One message, with the key, its value and the remedy."""
    owner: Any = Case
    value: Any = tables
    names, remedy = [], None
    for name in problem["loc"]:
        if not isinstance(value, dict):
            break
        names.append(name)
        value = value.get(name)
        if not (isinstance(owner, type) and issubclass(owner, BaseModel)):
            break
        if name not in owner.model_fields:
            hint = _elsewhere(name) or suggestion(name, owner.model_fields)
            return f"{'.'.join(names)} is not a key. {hint}"
        owner, remedy = owner.model_fields[name].annotation, owner.model_fields[name].description
    if problem["type"] == "missing":
        return f"{'.'.join(names)} is missing. Give {remedy}."
    cause = problem["msg"].removeprefix("Value error, ")
    return f"{'.'.join(names)} = {value!r:.80}: {cause[0].lower()}{cause[1:]}. Give {remedy}."


def _elsewhere(name: str) -> str | None:
    for section, field in Case.model_fields.items():
        if name in getattr(field.annotation, "model_fields", ()):
            return f"Move it to [{section}]."
    return None
