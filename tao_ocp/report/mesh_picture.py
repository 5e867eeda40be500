"""A picture of a mesh, coloured by its groups."""

import io
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from tao_ocp.mesh import Mesh
from tao_ocp.mesh.arrays import distinct_sets
from tao_ocp.mesh.shapes import SHAPES
from tao_ocp.report.numerals import shortened

MOST_CELLS = 400_000
_MOST_OUTLINED, _MOST_NAMES = 20_000, 20
_PALETTE = np.array(matplotlib.colormaps["tab20"].colors)[[*range(0, 14, 2), 16, 18, *range(1, 14, 2), 17, 19]]  # type: ignore[attr-defined]
_UNNAMED = (0.8, 0.8, 0.8)
# To the right, upwards and towards the viewer.
_ABOVE = np.array([[0.819, 0.574, 0], [-0.287, 0.410, 0.866], [0.497, -0.709, 0.5]])
_BELOW = _ABOVE * [[-1], [1], [-1]]

Shapes = list[tuple[Any, Any]]
"""Corners as (shapes, corners, axes), and their classes."""


def mesh_picture(mesh: Mesh, title: str) -> bytes:
    """Collective. A PNG file on rank 0, and nothing on the others."""
    own = [[(mesh.points[b.nodes], b.tags) for b in blocks] for blocks in (mesh.cells, mesh.facets)]
    if mesh.dim == 3:
        own[0] = _cut_open(mesh)
    if (parts := mesh.comm.gather(own)) is None:
        return b""
    cells, facets = ([shapes for part in parts for shapes in part[kind]] for kind in (0, 1))
    with matplotlib.rc_context({"text.usetex": False, "text.parse_math": False, "font.size": 9}):
        figure = Figure(figsize=((11, 3), (11, 5.5), (15, 6))[mesh.dim - 1], layout="constrained")
        figure.suptitle(title)
        views = [
            ("Cells, cut open", cells, _ABOVE),
            ("Facets, from above", facets, _ABOVE),
            ("Facets, from below", facets, _BELOW),
        ]
        if mesh.dim < 3:
            views = [("Cells", cells, _ABOVE), ("Facets", facets, _ABOVE)]
        for ax, (name, shapes, view) in zip(figure.subplots(1, len(views)), views, strict=True):
            colours = _colours(ax, mesh, "cells" if shapes is cells else "facets")
            if mesh.dim == 3:
                _solid(ax, shapes, colours, view)
            else:
                _flat(ax, shapes, colours)
            ax.set_title(name)
            ax.autoscale_view()
        figure.savefig(file := io.BytesIO(), format="png", dpi=110)
    return file.getvalue()


def refinement_picture(shapes: list[np.ndarray], times: np.ndarray) -> bytes:
    """A PNG file of cells or a surface, whose corners go round, beside the sizes of the steps."""
    with matplotlib.rc_context({"text.usetex": False, "font.size": 9}):
        figure = Figure(figsize=(10, 4.2), layout="constrained")
        cells, *steps = figure.subplots(1, 1 + bool(len(times)), squeeze=False)[0]
        for corners in shapes:
            if corners.shape[2] == 1:
                _sizes(cells, np.unique(corners), "x", "cell size")
            elif corners.shape[2] == 2:
                cells.add_collection(PolyCollection(list(corners), facecolors="w", edgecolors="#234", linewidths=0.2))
                cells.set(aspect="equal", xlabel="x", ylabel="y")
            else:
                _solid(cells, [(corners, np.zeros(len(corners), int))], np.array([_UNNAMED]), _ABOVE)
        cells.autoscale_view()
        for ax in steps:
            _sizes(ax, times, "t", "step")
        figure.savefig(file := io.BytesIO(), format="png", dpi=130)
    return file.getvalue()


def _sizes(ax: Axes, edges: np.ndarray, along: str, name: str) -> None:
    ax.stairs(np.diff(edges), edges, baseline=None)
    ax.set(xlabel=along, ylabel=name, yscale="log", ylim=(np.diff(edges).min() / 2, np.diff(edges).max() * 2))


def _cut_open(mesh: Mesh) -> Shapes:
    """The visible sides of the cells in the far half."""
    found = []
    for block in mesh.cells:
        kept = mesh.points[block.nodes, 1].mean(axis=1) >= mesh.bounds[:, 1].mean()
        for corners in (3, 4):
            if sides := [face for face in SHAPES[block.shape].faces if len(face) == corners]:
                faces, tags = (
                    np.vstack([block.nodes[kept][:, face] for face in sides]),
                    np.tile(block.tags[kept], len(sides)),
                )
                same = distinct_sets(faces)[1]
                single = np.bincount(same)[same] == 1
                found.append((mesh.points[faces[single]], tags[single]))
    return found


def _colours(ax: Axes, mesh: Mesh, kind: str) -> np.ndarray:
    """One for each class, and a legend of the groups that it is in."""
    named = [g for g in mesh.table.groups if g.kind == kind and (g.numbers or g.name not in ("domain", "boundary"))]
    colours, known = np.tile(_UNNAMED, (len(mesh.class_sizes[kind]), 1)), dict[str, Any]()
    for tag in np.flatnonzero(mesh.class_sizes[kind]):
        if label := " + ".join(shortened(group.name) for group in named if group.classes[tag]):
            colours[tag] = known.setdefault(label, _PALETTE[len(known) % len(_PALETTE)])
        else:
            known.setdefault("in no group" if named else {"cells": "domain", "facets": "boundary"}[kind], _UNNAMED)
    labels = [f" {label}" for label in known][:_MOST_NAMES]  # A legend skips a name that begins with an underscore.
    handles = [Patch(color=colour) for colour in known.values()][:_MOST_NAMES]
    ax.legend(
        handles,
        labels,
        loc="upper center",
        bbox_to_anchor=(0.5, (-0.3, -0.15, 0)[mesh.dim - 1]),
        ncols=3,
        frameon=False,
    )
    return colours


def _round(corners: np.ndarray) -> Any:
    return corners[:, [0, 1, 3, 2]] if corners.shape[1] == 4 else corners


def _flat(ax: Axes, shapes: Shapes, colours: np.ndarray) -> None:
    width = 0.3 * (sum(len(tags) for _, tags in shapes) <= _MOST_OUTLINED)
    for corners, tags in shapes:
        is_line, corners = corners.shape[2] == 1, np.pad(corners, ((0, 0), (0, 0), (0, 2 - corners.shape[2])))
        if corners.shape[1] == 1:
            ax.scatter(corners[:, 0, 0], corners[:, 0, 1], c=colours[tags], s=80)
        elif corners.shape[1] == 2:
            ax.add_collection(LineCollection(list(corners), colors=colours[tags], linewidths=12 if is_line else 3))
        else:
            ax.add_collection(
                PolyCollection(_round(corners), facecolors=colours[tags], edgecolors="k", linewidths=width)
            )  # type: ignore[arg-type]
        ax.set(xlabel="x", **dict[str, Any](yticks=[]) if is_line else {"ylabel": "y", "aspect": "equal"})


def _solid(ax: Axes, shapes: Shapes, colours: np.ndarray, view: np.ndarray) -> None:
    corners = np.vstack([_round(some)[:, [0, 1, 2, -1]] for some, _ in shapes]) @ view.T
    normals = np.cross(corners[:, 2] - corners[:, 0], corners[:, 3] - corners[:, 1])
    light = 0.55 + 0.45 * np.abs(normals @ [-0.3, 0.5, 0.81]) / np.linalg.norm(normals, axis=1)
    shades = colours[np.concatenate([tags for _, tags in shapes])] * light.clip(max=1)[:, None]
    order = np.argsort(corners[:, :, 2].mean(axis=1))
    edges = shades[order] * (0.5 if len(order) <= _MOST_OUTLINED else 1.0)
    ax.add_collection(PolyCollection(corners[order, :, :2], facecolors=shades[order], edgecolors=edges, linewidths=0.3))  # type: ignore[arg-type]
    for name, direction in zip("xyz", view[:2].T, strict=True):
        tip = {"xytext": (0.08, 0.02) + 0.07 * direction, "ha": "center", "va": "center", "annotation_clip": False}
        ax.annotate(
            name,
            (0.08, 0.02),
            xycoords="axes fraction",
            arrowprops={"arrowstyle": "-", "shrinkA": 0, "shrinkB": 0},
            **tip,
        )  # type: ignore[arg-type]
    ax.set(aspect="equal", adjustable="datalim")
    ax.set_axis_off()
