"""A result folder, opened for reading in one process."""

import csv
import json
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from tao_ocp.errors import OutputError, input_error
from tao_ocp.locate.vtk_cells import VTK_CELLS
from tao_ocp.results import layout
from tao_ocp.results.checksums import Checked
from tao_ocp.results.folder import settle_folder
from tao_ocp.results.reading import OpenFile


class StoredResult:
    """The fields' file stays open, so a later run into the same folder does not change what this one reads."""

    axes = "xyz"

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        settle_folder(folder)
        if not (folder / layout.SUMMARY).is_file():
            raise input_error(
                str(folder), f"holds no result: it has no {layout.SUMMARY}", "give a folder that solve wrote"
            )
        try:
            self.summary: dict[str, Any] = json.loads((folder / layout.SUMMARY).read_text(encoding="utf-8"))
            layout.require_known_format(self.summary["format"], folder)
            self.problem_text = (folder / layout.PROBLEM).read_text(encoding="utf-8")
            self.history = _read_history(folder / layout.HISTORY)
            self._file = OpenFile(folder / layout.FIELDS)
            grid, self._own = self._file.root["VTKHDF"], self._file.root["tao_ocp"]
            fields = [(group, name) for group in ("PointData", "CellData") for name in grid.get(group, ())]
            names = ["Points", "Types", "Offsets", "Connectivity", *map("/".join, fields)]
            self.grid = {name: Checked(self._file, f"VTKHDF/{name}", folder) for name in names}
            self.dim = int(self._own.attrs["dimension"])
            self.times: np.ndarray = grid["Steps/Values"][:]
        except (OSError, KeyError, TypeError, ValueError, RuntimeError) as error:
            raise OutputError(f"the result in {folder} is damaged: {error}") from error
        self.field_names = [name for _, name in fields]

    @cached_property
    def points(self) -> np.ndarray:
        return np.ascontiguousarray(self.grid["Points"][:][:, : self.dim])

    @cached_property
    def cells(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each shape: the cells' numbers, and their corners in VTK's order."""
        types, offsets, corners = (self.grid[name][:] for name in ("Types", "Offsets", "Connectivity"))
        numbers = {shape: np.flatnonzero(np.isin(types, cell.codes)) for shape, cell in VTK_CELLS.items()}
        return {
            shape: (chosen, corners[offsets[chosen, None] + np.arange(len(VTK_CELLS[shape].order))])
            for shape, chosen in numbers.items()
            if len(chosen)
        }

    @cached_property
    def curves(self) -> dict[str, np.ndarray]:
        return {name: dataset[:] for name, dataset in self._own.items()}

    def case(self, name: str) -> "StoredResult":
        """The result of one of its cases."""
        if name not in self.summary.get("cases", ()) or Path(name).name != name:
            raise OutputError(f"the result in {self.folder} has no case {name!r}")
        return StoredResult(self.folder / layout.CASES / name)

    def on_cells(self, name: str) -> bool:
        return f"CellData/{name}" in self.grid

    def facets(self, name: str) -> tuple[np.ndarray, Checked] | None:
        """Of a field that is constant on each facet: their corners, and their values level by level."""
        path = f"{layout.FACETS}/{name}"
        if path not in self._file.root:
            return None
        corners, values = (Checked(self._file, f"{path}/{part}", self.folder) for part in ("corners", "values"))
        return corners[:].reshape(-1, layout.FACET_CORNERS), values

    def stepwise(self, name: str) -> bool:
        """Whether level n holds the constant value of the step that ends there."""
        return name in self._own.attrs["stepwise"].split()

    def field(self, name: str, level: int, part: slice = slice(None)) -> np.ndarray:
        """One level, at all nodes or cells or at a contiguous part of them."""
        dataset = self.grid[f"{'CellData' if self.on_cells(name) else 'PointData'}/{name}"]
        count = len(dataset) // len(self.times)
        first, last, _ = part.indices(count)
        start = range(len(self.times))[level] * count
        return dataset[start + first : start + last]

    def close(self) -> None:
        self._file.close()


def case_folders(folder: Path) -> list[Path]:
    """Those of a result's cases; none if it has none."""
    with closing(StoredResult(folder)) as result:
        return [folder / layout.CASES / Path(name).name for name in result.summary.get("cases", ())]


def _read_history(path: Path) -> dict[str, np.ndarray]:
    if not path.exists():
        return {}
    with path.open(newline="", encoding="utf-8") as file:
        header, *rows = csv.reader(file)
    return dict(zip(header, np.array(rows, dtype=float).T, strict=True))
