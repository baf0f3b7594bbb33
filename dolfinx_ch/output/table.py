"""history.csv."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dolfinx_ch.output import atomic
from dolfinx_ch.simulation.history import Row, as_columns
from dolfinx_ch.support.errors import InputError

NAME = "history.csv"


def write_history(folder: Path, rows: Sequence[Row]) -> None:
    atomic.write_text(folder / NAME, ",".join(Row._fields) + "\n" + _lines(rows))


def append_history(folder: Path, rows: Sequence[Row]) -> None:
    data = _lines(rows).encode()
    with (folder / NAME).open("ab", buffering=0) as file:
        length = file.tell()
        try:
            while data:
                data = data[file.write(data) :]
        except OSError:
            file.truncate(length)  # a full disk must not leave half a row
            raise


def read_history(folder: Path) -> dict[str, np.ndarray]:
    path, kinds = folder / NAME, Row.__annotations__
    try:
        # What follows the last line end is nothing, or a row cut short by a crash.
        header, *lines, _ = path.read_text(encoding="utf-8-sig").split("\n")
        names = header.split(",")
        rows = [zip(names, line.split(","), strict=True) for line in lines]
        return as_columns(Row(**{name: kinds[name](text) for name, text in row}) for row in rows)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"'{path}' is damaged ({error}). `resume` writes it anew.") from None


def has_steps(folder: Path) -> bool:
    """Whether a row follows the header and the initial state."""
    return (folder / NAME).read_bytes().count(b"\n") > 2


def _lines(rows: Sequence[Row]) -> str:
    return "".join(",".join(map(str, row)) + "\n" for row in rows)
