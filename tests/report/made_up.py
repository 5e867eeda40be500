"""Result folders of any size and cell shape, with given values and no solve."""

import json
import shutil

import h5py
import numpy as np

from tao_ocp.locate.vtk_cells import VTK_CELLS

# The cells that fill a square or a cube, by its corners in VTK's order; 8 is the cube's centre.
_SIDES = [(0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)]
_SPLITS = {
    "triangle": [(0, 1, 2), (0, 2, 3)],
    "quadrilateral": [(0, 1, 2, 3)],
    "tetrahedron": [(0, 6, 1, 2), (0, 6, 2, 3), (0, 6, 3, 7), (0, 6, 7, 4), (0, 6, 4, 5), (0, 6, 5, 1)],
    "hexahedron": [tuple(range(8))],
    "prism": [(0, 1, 2, 4, 5, 6), (0, 2, 3, 4, 6, 7)],
    "pyramid": [(*side, 8) for side in _SIDES],
}
_CORNERS = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)]


def grid(shape, count):
    """The unit square or cube with `count` cells a side: its points, and its cells' corners."""
    dim = 2 if shape in ("triangle", "quadrilateral") else 3
    points = np.indices([count + 1] * dim).reshape(dim, -1).T / count
    strides = (count + 1) ** np.arange(dim)[::-1]
    origins = np.indices([count] * dim).reshape(dim, -1).T
    boxes = (origins @ strides)[:, None] + np.array(_CORNERS)[: 2**dim, :dim] @ strides
    if shape == "pyramid":
        boxes = np.column_stack([boxes, len(points) + np.arange(len(boxes))])
        points = np.vstack([points, (origins + 0.5) / count])
    return points, boxes[:, _SPLITS[shape]].reshape(-1, len(_SPLITS[shape][0]))


def made_up(folder, like, shape, count, steps, values, actuators=0):
    """The result `like` on another mesh, with `values(points, time)` for each field and noise for each curve."""
    shutil.copytree(like, folder)
    (points, corners), times = grid(shape, count), np.linspace(0, 1, steps + 1)
    dim, noise = points.shape[1], np.random.default_rng(1).random
    centres = sum(points[column] for column in corners.T) / corners.shape[1]
    with h5py.File(folder / "fields.vtkhdf", "w") as file:
        root, own = file.create_group("VTKHDF"), file.create_group("tao_ocp")
        root["Points"], root["Connectivity"] = np.pad(points, ((0, 0), (0, 3 - dim))), corners.ravel()
        root["Types"] = np.full(len(corners), VTK_CELLS[shape].codes[-1], np.uint8)
        root["Offsets"], root["Steps/Values"] = corners.shape[1] * np.arange(len(corners) + 1), times
        for name in ("PointData/state", "PointData/target", "PointData/adjoint", "CellData/control"):
            places = centres if name.startswith("Cell") else points
            dataset = root.create_dataset(name, (len(times) * len(places),), float)
            ranges = []
            for level, time in enumerate(times):
                dataset[level * len(places) : (level + 1) * len(places)] = row = values(places, time)
                ranges.append((row.min(), row.max()))
            if name.endswith("state"):
                own["state_range"] = ranges
        own.attrs.update(dimension=dim, stepwise="control")
        for name, shift in (("actuators_lower", -1), ("actuators", 0), ("actuators_upper", 1)) if actuators else ():
            own[name] = shift + noise((steps, actuators))
    summary = json.loads((folder / "summary.json").read_text())
    summary["mesh"] |= {"dimension": dim, "nodes": len(points), "cells": len(corners)}
    summary["time"]["steps"], summary["actuators"] = steps, [f"heater {index}" for index in range(actuators)]
    (folder / "summary.json").write_text(json.dumps(summary))
    return folder
