"""The mesh of an Abaqus or CalculiX input file: its instances, element sets, surfaces and node sets."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from tao_ocp.mesh.arrays import Indices
from tao_ocp.mesh.formats.collection import Collection, sides_of
from tao_ocp.mesh.msh_file import MshFile
from tao_ocp.parallel import Array

_TYPE = re.compile(
    r"(?P<line>T[23]D|DC+1D)?(?P<solid>(?:DC*|A|Q)?C?3D)?(?(line)|(?(solid)|[A-Z]+(?:[23]D)?))(\d+)[A-Z]*\d?"
)
_SOLIDS = {
    4: "tetrahedron",
    10: "tetrahedron",
    5: "pyramid",
    6: "prism",
    15: "prism",
    8: "hexahedron",
    20: "hexahedron",
}
_PLANE = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"}
_SIDES = sides_of(
    tetrahedron="123 142 243 341",
    hexahedron="1234 5876 1562 2673 3784 4851",
    prism="123 465 1452 2563 3641",
    pyramid="1234 152 253 354 451",
)
# Springs, masses and the like, which take no room.
_BODILESS = ("SPRING", "DASHPOT", "MASS", "ROTARYI", "HEATCAP", "CONN", "GAP", "DGAP", "DCOUP")
_GENERATORS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_DEEPEST_INCLUDE = 10


@dataclass
class _Body:
    """A part or an instance, in its own numbers."""

    nodes: list[Array] = field(default_factory=list)
    """Rows of a number and three coordinates."""
    elements: list[tuple[str, Indices]] = field(default_factory=list)
    """Rows of a number and the nodes."""
    sets: dict[tuple[str, str], list[Indices]] = field(default_factory=lambda: defaultdict(list))
    """By kind and name in capitals. The kinds are NSET, ELSET, and a surface's sides S1, S2 and so on."""


def read_abaqus(path: Path) -> MshFile:
    reader = _Reader()
    for keyword, options, data in _cards(_text(path, 0)):
        try:
            reader.take(keyword, options, data)
        except (ValueError, LookupError) as error:
            cause = f"{error} is not defined" if isinstance(error, KeyError) else error
            raise ValueError(f"under *{keyword}, {cause}") from None
    return reader.file()


def _text(path: Path, depth: int) -> str:
    if depth > _DEEPEST_INCLUDE:
        raise ValueError("its files include each other without end")
    text = re.sub(r"(?m)^\s*\*\*.*$", "", path.read_text("utf-8-sig", "replace"))
    include = r"(?im)^\*include\s*,\s*input\s*=\s*\"?([^\"\n]*?)\"?\s*$"
    return re.sub(include, lambda found: _text(path.parent / found[1], depth + 1), text)


def _cards(text: str) -> Iterator[tuple[str, dict[str, str], str]]:
    for card in re.split(r"(?m)^[ \t]*\*", text)[1:]:
        head, _, data = re.sub(r"\A(.*,)[ \t]*\n(?=\s*[A-Za-z]+\s*=)", r"\1", card).partition("\n")
        keyword, *words = head.split(",")
        options = {key.strip().upper(): value.strip(' "') for key, _, value in (word.partition("=") for word in words)}
        yield " ".join(keyword.upper().split()), options, data.strip()


def _numbers(data: str, kind: type) -> Indices:
    return np.array(data.replace(",", " ").replace("D", "E").replace("d", "e").split(), dtype=kind)


class _Reader:
    def __init__(self) -> None:
        self._parts: dict[str, _Body] = {}
        self._bodies = {"": _Body()}
        self._open, self._names = self._bodies[""], dict[str, str]()
        """The names to show, by their capitals."""
        self._placing = ""

    def take(self, keyword: str, options: dict[str, str], data: str) -> None:
        if keyword in _GENERATORS and (data or keyword != "SYSTEM"):
            raise ValueError("nodes or elements are generated or moved, which is not supported")
        if keyword == "PART":
            self._open = self._parts[options["NAME"].upper()] = _Body()
        elif keyword == "INSTANCE":
            part, self._placing = self._parts[options["PART"].upper()], data
            sets = defaultdict(list, {key: list(members) for key, members in part.sets.items()})
            self._open = self._bodies[self._named(options["NAME"])] = _Body(list(part.nodes), list(part.elements), sets)
        elif keyword in ("END PART", "END INSTANCE"):
            self._open.nodes = [_placed(rows, self._placing) for rows in self._open.nodes]
            self._open, self._placing = self._bodies[""], ""
        elif keyword == "NODE" and data:
            rows = _numbers(data, float).reshape(-1, len(_numbers(data.partition("\n")[0], float)))[:, :4]
            self._open.nodes.append(np.pad(rows, ((0, 0), (0, 4 - rows.shape[1]))))
            self._note("NSET", options, rows[:, 0])
        elif keyword == "ELEMENT" and not options["TYPE"].upper().startswith(_BODILESS):
            shape, count = _element(options["TYPE"].upper())
            rows = _numbers(data, np.int64).reshape(-1, 1 + count)
            self._open.elements.append((shape, rows[:, [0, 1, -1]] if shape == "interval" else rows))
            self._note("ELSET", options, rows[:, 0])
        elif keyword in ("NSET", "ELSET"):
            self._set(keyword, options, data)
        elif keyword == "SURFACE" and options.get("TYPE", "ELEMENT").upper() == "ELEMENT":
            for line in filter(str.strip, data.splitlines()):
                member, side, *_ = (word.strip(' "') for word in (*line.split(","), ""))
                self._extend((side.upper() or "OUTER", self._named(options["NAME"])), "ELSET", member, self._open)

    def _named(self, name: str) -> str:
        self._names.setdefault(name.upper(), name)
        return name.upper()

    def _note(self, kind: str, options: dict[str, str], numbers: Indices) -> None:
        if kind in options:
            self._open.sets[kind, self._named(options[kind])].append(numbers.astype(np.int64))

    def _set(self, kind: str, options: dict[str, str], data: str) -> None:
        body = self._bodies[options["INSTANCE"].upper()] if "INSTANCE" in options else self._open
        key = kind, options[kind].upper() if "INTERNAL" in options else self._named(options[kind])
        if "GENERATE" in options:
            ranges = ([*_numbers(line, int).tolist(), 1] for line in filter(str.strip, data.splitlines()))
            body.sets[key] += [np.arange(first, last + 1, step) for first, last, step, *_ in ranges]
        elif not re.search(r"[^\d\s,]", data.replace(".0", "")):
            body.sets[key].append(_numbers(data, float).astype(np.int64))
        else:
            for member in filter(None, (word.strip(' "') for word in re.split(r"[,\n]", data))):
                self._extend(key, kind, member, body)

    def _extend(self, key: tuple[str, str], kind: str, member: str, body: _Body) -> None:
        """By a number or a set, perhaps with an instance's name before it. An assembly's set may span instances."""
        instance, _, name = member.upper().rpartition(".")
        if instance in self._bodies and instance:
            body, member = self._bodies[instance], name
        if member.isdigit():
            body.sets[key].append(np.array([int(member)]))
            return
        searched = self._bodies.values() if body is self._bodies[""] else [body]
        if not (holders := [holder for holder in searched if (kind, member.upper()) in holder.sets]):
            raise KeyError(member)
        for holder in holders:
            holder.sets[key] += holder.sets[kind, member.upper()]

    def file(self) -> MshFile:
        bodies = {
            name: body for name, body in (self._bodies if self._is_assembled else self._parts).items() if body.elements
        }
        if not bodies or not all(body.nodes for body in bodies.values()):
            raise ValueError("it has no *NODE and *ELEMENT")
        tables = [np.vstack(body.nodes) for body in bodies.values()]
        collection, first = Collection(np.vstack(tables)[:, 1:]), 0
        node_sets: dict[str, list[Indices]] = defaultdict(list)
        for (name, body), table in zip(bodies.items(), tables, strict=True):
            blocks = [(shape, rows[:, 0], first + _rows_of(table[:, 0], rows[:, 1:])) for shape, rows in body.elements]
            for shape, _, nodes in blocks:
                collection.add_cells(shape, nodes)
                collection.add_group(self._names.get(name, name), shape, nodes[: len(nodes) * bool(name)])
            for group, nodes in self._add_sets(collection, body, blocks, table[:, 0], first):
                node_sets[group].append(nodes)
            first += len(table)
        for group, parts in node_sets.items():
            collection.add_nodes(group, np.concatenate(parts))
        return collection.file()

    @property
    def _is_assembled(self) -> bool:
        return any(body.elements for body in self._bodies.values())

    def _add_sets(
        self,
        collection: Collection,
        body: _Body,
        blocks: list[tuple[str, Indices, Indices]],
        numbers: Array,
        first: int,
    ) -> Iterator[tuple[str, Indices]]:
        """Yields the sets that are given by their nodes."""
        surfaces = {name for kind, name in body.sets if kind not in ("NSET", "ELSET")}
        for (kind, name), parts in body.sets.items():
            if name not in self._names or kind == "NSET":
                continue
            members = np.concatenate(parts)
            cells = [(shape, nodes[np.isin(own, members)]) for shape, own, nodes in blocks]
            touched = np.unique(np.concatenate([nodes.ravel() for _, nodes in cells]))
            twin = np.concatenate(body.sets.get(("NSET", name), [numbers]))
            # For a face, Abaqus/CAE writes its nodes and the elements beside it under one name.
            if kind == "ELSET" and np.isin(numbers[touched - first], twin).all():
                surfaces.add(name)
                for shape, nodes in cells:
                    collection.add_group(self._names[name], shape, nodes)
            elif kind == "OUTER":
                yield self._names[name], touched
            elif side := re.fullmatch(r"[SE](\d)", kind):
                for shape, nodes in (some for some in cells if len(some[1])):
                    collection.add_sides(self._names[name], nodes, _SIDES[shape][int(side[1]) - 1])
        for (kind, name), parts in body.sets.items():
            if kind == "NSET" and name in self._names and name not in surfaces:
                yield self._names[name], first + np.flatnonzero(np.isin(numbers, np.concatenate(parts)))


def _element(kind: str) -> tuple[str, int]:
    """Its shape and its number of nodes."""
    if re.fullmatch(r"B[23][123]\w*", kind):
        return "interval", 3 if kind[2] == "2" else 2
    if found := _TYPE.fullmatch(kind):
        count = int(found[3])
        if shape := "interval" if found["line"] else (_SOLIDS if found["solid"] else _PLANE).get(count):
            return shape, count
    raise ValueError(f"the type {kind} is not supported")


def _rows_of(numbers: Array, wanted: Indices) -> Indices:
    order = np.argsort(numbers, kind="stable")
    rows = order.take(numbers[order].searchsorted(wanted), mode="clip")
    if len(missing := wanted[numbers[rows] != wanted]):
        raise ValueError(f"an element refers to node {missing[0]}, which is not listed")
    return rows


def _placed(rows: Array, placing: str) -> Array:
    """An instance is shifted, and then turned by an angle in degrees about the line through two points."""
    if not placing:
        return rows
    from scipy.spatial.transform import Rotation

    shift, *turn = (_numbers(line, float) for line in placing.splitlines())
    points = rows[:, 1:] + np.pad(shift, (0, 3 - len(shift)))
    for start, end, angle in (np.split(values, [3, 6]) for values in turn):
        axis = (end - start) / np.linalg.norm(end - start)
        points = start + Rotation.from_rotvec(angle * axis, degrees=True).apply(points - start)
    return np.column_stack([rows[:, 0], points])
