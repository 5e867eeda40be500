"""One mesh is the same in every format, however it is spelt; and a damaged text is read or refused with a cause."""

import re

import numpy as np
import pytest
from mesh_tools import build
from mpi4py import MPI
from reader_tools import read
from spellings import WRITERS, abaqus, ideas, nastran, sample, xdmf

from tao_ocp.errors import Findings, InputError

SEEDS = 20


def as_sets(points, elements):
    """Whatever the numbering, and the rounding in a local coordinate system."""
    return sorted(sorted(np.round(points[nodes], 6).tolist()) for nodes in elements)


@pytest.mark.slow
@pytest.mark.parametrize("writer", WRITERS)
def test_every_spelling_gives_the_same_mesh(tmp_path, writer):
    for seed in range(SEEDS):
        random = np.random.default_rng(seed)
        expected = sample(random)
        folder = tmp_path / str(seed)
        folder.mkdir()
        name, groups = writer(random, expected, folder)
        findings = Findings()
        mesh = read(folder, name, findings=findings)
        assert not findings.warnings, seed
        assert (mesh.nodes.total, mesh.cell_count) == (len(expected.points), len(expected.of(1) + expected.of(2))), seed
        for number, group in enumerate(groups, 1):
            blocks = mesh.select((str(group),), "on", "cells" if number < 3 else "facets", only=True).blocks
            found = as_sets(mesh.points, [nodes for block in blocks for nodes in block.nodes])
            assert found == as_sets(expected.points, expected.of(number)), (seed, group)


@pytest.mark.parametrize("writer", [abaqus, nastran, ideas, xdmf])
def test_a_damaged_text_is_read_or_refused_with_a_cause(tmp_path, writer):
    random = np.random.default_rng(1)
    path = tmp_path / writer(random, sample(random), tmp_path)[0]
    words = re.split(r"([\w.]+)", path.read_text())
    causes = []
    for _ in range(100):
        damaged = list(words)
        damaged[random.integers(len(words))] = random.choice(["", "-1", "0", "x", "1e400", "9" * 30, "\n", ",", "*"])
        path.write_text("".join(damaged))
        try:
            build(MPI.COMM_SELF, file=path)
        except InputError as error:
            causes.append(error.faults[0].cause)
    assert len(causes) > 30
    assert not [cause for cause in causes if "it is damaged, or of another format" in cause]
