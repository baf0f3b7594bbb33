"""The fields of a run: one VTK file per rank and time, and an index that ParaView opens."""

import re
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np

from dolfinx_ch.output import atomic
from dolfinx_ch.support.errors import InputError

INDEX, FOLDER = "fields.pvd", "fields"
_NAME = re.compile(r"(?:\.draft-)?step(\d+)(?:-rank\d+\.vtu|\.pvtu|\.png)")


class FieldSeries:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def entries(self) -> dict[int, float]:
        """The time of each step whose fields are written."""
        if not (index := self._folder / INDEX).is_file():
            return {}
        try:
            sets = ElementTree.parse(index).iter("DataSet")
            return {
                int(re.findall(r"\d+", s.attrib["file"])[0]): float(s.attrib["timestep"])
                for s in sets
            }
        except (ElementTree.ParseError, LookupError, ValueError) as error:
            raise InputError(f"'{index}' is damaged ({error}). Restore it, or delete it.") from None

    def read(self, step: int) -> meshio.Mesh:
        path = self._folder / FOLDER / f"step{step:07d}.pvtu"
        try:
            pieces = ElementTree.parse(path).iter("Piece")
            return joined([meshio.vtu.read(path.with_name(p.attrib["Source"])) for p in pieces])
        except Exception as error:  # meshio lets whatever its parser meets escape
            raise InputError(f"The fields in '{path}' cannot be read ({error!r}).") from None

    def picture(self, step: int) -> Path:
        return self._folder / FOLDER / f"step{step:07d}.png"

    def write_piece(self, step: int, rank: int, piece: meshio.Mesh) -> None:
        path = self._folder / FOLDER / f"step{step:07d}-rank{rank}.vtu"
        path.parent.mkdir(exist_ok=True)
        with atomic.replacing(path) as draft:
            meshio.vtu.write(draft, piece, compression=None, header_type="UInt64")

    def add(self, step: int, time: float, ranks: list[int], names: list[str]) -> None:
        """List a step, once its pieces are written."""
        arrays = "".join(f'<PDataArray type="Float64" Name="{name}"/>' for name in names)
        atomic.write_text(
            self._folder / FOLDER / f"step{step:07d}.pvtu",
            _document(
                "PUnstructuredGrid",
                [
                    '<PPoints><PDataArray type="Float64" NumberOfComponents="3"/></PPoints>',
                    f'<PPointData Scalars="{names[0]}">{arrays}</PPointData>',
                    *(f'<Piece Source="step{step:07d}-rank{rank}.vtu"/>' for rank in ranks),
                ],
            ),
        )
        self._write_index(self.entries() | {step: time})

    def keep_until(self, last_step: int) -> None:
        """Drop what was written after the checkpoint, which the run will write again."""
        if last_step >= 0 and (entries := self.entries()):
            self._write_index({step: time for step, time in entries.items() if step <= last_step})
        for path in (self._folder / FOLDER).glob("*step*"):
            if (match := _NAME.fullmatch(path.name)) and int(match[1]) > last_step:
                path.unlink()

    def _write_index(self, entries: dict[int, float]) -> None:
        lines = [
            f'<DataSet timestep="{time!r}" file="{FOLDER}/step{step:07d}.pvtu"/>'
            for step, time in entries.items()
        ]
        atomic.write_text(self._folder / INDEX, _document("Collection", lines))


def joined(pieces: list[meshio.Mesh]) -> meshio.Mesh:
    points, block = np.concatenate([piece.points for piece in pieces]), pieces[0].cells[0]
    return meshio.Mesh(
        points,
        [(block.type, np.arange(len(points)).reshape(-1, block.data.shape[1]))],
        point_data={
            name: np.concatenate([piece.point_data[name] for piece in pieces])
            for name in pieces[0].point_data
        },
    )


def _document(kind: str, lines: list[str]) -> str:
    opening = ['<?xml version="1.0"?>', f'<VTKFile type="{kind}" version="0.1">', f"<{kind}>"]
    return "\n".join([*opening, *lines, f"</{kind}>", "</VTKFile>", ""])
