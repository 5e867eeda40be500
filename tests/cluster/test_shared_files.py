"""What NFS asks of a program that writes from several machines, and what other readers of the files expect."""

import os
from collections import Counter

import h5py
import numpy as np
import pytest
from cluster_tools import solve_here
from mpi4py import MPI
from solving import simulate

import tao_ocp
from tao_ocp.errors import OutputError

WORLD = MPI.COMM_WORLD
LARGEST_PAGE = 65536
BAR = {"mesh": {"box": [[0, 0], [1, 1]], "cells": 70}, "time": {"end": 1, "steps": 300}, "equation": {"source": "1+x"}}


def recorded(monkeypatch, function):
    calls, real = [], getattr(os, function)
    monkeypatch.setattr(os, function, lambda *given, **more: (calls.append(given), real(*given, **more))[1])
    return calls


@pytest.mark.mpi
@pytest.mark.three_ranks
def test_no_page_has_two_writers(shared_path, monkeypatch):
    writes = recorded(monkeypatch, "pwrite")
    simulate(BAR, folder=shared_path)
    pages = {
        page for _, data, at in writes for page in range(at // LARGEST_PAGE, (at + len(data) - 1) // LARGEST_PAGE + 1)
    }
    everyones = WORLD.allgather(pages)
    assert all(everyones)
    assert set(Counter(page for own in everyones for page in own).values()) == {1}
    with h5py.File(shared_path / "fields.vtkhdf", locking=False) as file:
        state = file["VTKHDF/PointData/state"][:].reshape(301, -1)
        assert np.array_equal(state.min(axis=1), file["tao_ocp/state_range"][:, 0])
        assert np.array_equal(state.max(axis=1), file["tao_ocp/state_range"][:, 1])


@pytest.mark.mpi
@pytest.mark.slow
def test_no_name_is_written_to_twice(shared_path, monkeypatch):
    opened = recorded(monkeypatch, "open")
    for _ in range(2):
        solve_here("P1", shared_path, comm=WORLD, checkpoint_interval=0)
    names = [path for path, flags, *_ in opened if flags == os.O_WRONLY]
    assert len(set(names)) == len(names) > 6
    assert [path.name for path in shared_path.glob(".*")] == [".lock"]


@pytest.mark.parametrize("name", ["PointData/state", "Points", "Connectivity"])
def test_lost_bytes_are_noticed(name, tmp_path):
    simulate(BAR, {"time.steps": 4}, folder=tmp_path, comm=MPI.COMM_SELF)
    with h5py.File(tmp_path / "fields.vtkhdf") as file:
        dataset = file[f"VTKHDF/{name}"].id
        place = dataset.get_offset() + dataset.get_storage_size() - 300
    with (tmp_path / "fields.vtkhdf").open("r+b") as file:
        file.seek(place)
        file.write(bytes(100))
    with pytest.raises(OutputError, match=f"damaged: `{name.rpartition('/')[2]}`"):
        tao_ocp.Result(tmp_path).probe("state", [[0.999, 0.999]], 1.0)


def test_h5py_and_a_result_can_have_the_file_open_together(tmp_path):
    solve_here("P1", tmp_path)
    earlier = tao_ocp.Result(tmp_path)
    with h5py.File(tmp_path / "fields.vtkhdf") as file:
        later = tao_ocp.Result(tmp_path)
        assert np.array_equal(file["VTKHDF/Steps/Values"][:], later.times)
    assert np.array_equal(earlier.field("state"), later.field("state"))
