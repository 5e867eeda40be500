"""The reference cells, with Basix's names and numbering."""

from dataclasses import dataclass

Corners = tuple[int, ...]


@dataclass(frozen=True)
class Shape:
    dim: int
    corners: int
    edges: tuple[Corners, ...] = ()
    faces: tuple[Corners, ...] = ()


def _listed(digits: str) -> tuple[Corners, ...]:
    return tuple(tuple(map(int, word)) for word in digits.split())


SHAPES = {
    "point": Shape(0, 1),
    "interval": Shape(1, 2, _listed("01"), _listed("0 1")),
    "triangle": Shape(2, 3, _listed("12 02 01"), _listed("12 02 01")),
    "quadrilateral": Shape(2, 4, _listed("01 02 13 23"), _listed("01 02 13 23")),
    "tetrahedron": Shape(3, 4, _listed("23 13 12 03 02 01"), _listed("123 023 013 012")),
    "hexahedron": Shape(3, 8, _listed("01 02 04 13 15 23 26 37 45 46 57 67"), _listed("0123 0145 0246 1357 2367 4567")),
    "prism": Shape(3, 6, _listed("01 02 03 12 14 25 34 35 45"), _listed("012 0134 0235 1245 345")),
    "pyramid": Shape(3, 5, _listed("01 02 04 13 14 23 24 34"), _listed("0123 014 024 134 234")),
}
FACET_SHAPES = {1: "point", 2: "interval", 3: "triangle", 4: "quadrilateral"}
# Indexed by the dimension.
ELEMENT_SHAPES = {
    "P1": ("point", "interval", "triangle", "tetrahedron"),
    "Q1": ("point", "interval", "quadrilateral", "hexahedron"),
}
