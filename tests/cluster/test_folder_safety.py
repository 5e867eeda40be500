import itertools
import os
import resource
import shutil
import subprocess
from contextlib import contextmanager

import h5py
import pytest
from cluster_tools import arguments_of, contents, solve_here, uninterrupted
from mishaps import watch
from mpi4py import MPI
from solving import command

from tao_ocp.errors import InputError, OutputError
from tao_ocp.results import layout
from tao_ocp.results.folder import ResultFolder, settle_folder
from tao_ocp.runs.listener import Listener


class Killed(BaseException):
    """Nothing in a commit catches it, so the folder stays as a kill would leave it."""


def stage(path, text, names):
    folder = ResultFolder(path)
    folder.claim()
    folder.begin()
    for name in names:
        (folder.staging / name).write_text(text)
    return folder


@pytest.mark.parametrize("opener", ["reader", "next run"])
def test_a_commit_cut_short_anywhere_leaves_the_old_result_or_the_new(opener, tmp_path, monkeypatch):
    old = dict.fromkeys(layout.RESULT_FILES, "old")
    new = {name: "new" for name in old if name != layout.CONTROLS}
    outcomes = []
    for moment in itertools.count():
        path, calls = tmp_path / str(moment), iter(range(moment))
        path.mkdir()
        for name in old:
            (path / name).write_text("old")

        def count(calls=calls):
            if next(calls, None) is None:
                raise Killed

        def visible(path=path):
            return {name: (path / name).read_text() for name in old if (path / name).exists()}

        folder = stage(path, "new", new)
        try:
            with monkeypatch.context() as patch:
                watch("file", count, patch.setattr)
                folder.commit()
            break
        except Killed:
            assert layout.SUMMARY not in visible() or visible() in (old, new)
        finally:
            folder.release()
        if opener == "reader":
            settle_folder(path)
        else:
            stage(path, "next", ()).release()
        assert visible() in (old, new)
        outcomes.append(visible() == new)
    assert outcomes == sorted(outcomes) and 0 < sum(outcomes) < len(outcomes)


@pytest.mark.mpi
def test_two_runs_cannot_share_a_folder(shared_path):
    refusals = []

    class Intruder(Listener):
        def finished(self):
            with pytest.raises(InputError, match="another run is writing") as refusal:
                solve_here("P1", shared_path, comm=MPI.COMM_WORLD)
            refusals.append(refusal)

    summary = solve_here("P0", shared_path, comm=MPI.COMM_WORLD, listener=Intruder())
    assert refusals and summary["objective"] == pytest.approx(uninterrupted("P0")["objective"], rel=1e-8)


@pytest.mark.parametrize("name", ["problem.toml", "checkpoint.h5"])
def test_a_file_of_the_user_is_not_replaced(name, tmp_path):
    with h5py.File(tmp_path / name, "w") as file:
        file["mine"] = 1
    with pytest.raises(InputError, match=name):
        solve_here("P0", tmp_path)
    assert h5py.is_hdf5(tmp_path / name)


def test_a_result_whose_fields_were_deleted_can_be_replaced(tmp_path):
    solve_here("steady", tmp_path)
    (tmp_path / layout.FIELDS).unlink()
    solve_here("steady", tmp_path)
    assert (tmp_path / layout.FIELDS).exists()


@contextmanager
def files_of_at_most(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.mpi
@pytest.mark.parametrize(("size", "checkpoint_fits"), [(100, False), (5000, False), (30_000, True)])
def test_a_full_disk_costs_no_earlier_result(size, checkpoint_fits, shared_path):
    world, warnings = MPI.COMM_WORLD, []
    solve_here("steady", shared_path, comm=world)
    before, listener = contents(shared_path), Listener()
    listener.warning = warnings.append
    with pytest.raises(OutputError, match="File too large") as failure, files_of_at_most(size):
        solve_here("P1", shared_path, comm=world, checkpoint_interval=0, listener=listener)
    world.barrier()
    after = contents(shared_path)
    world.barrier()
    assert bool(after.pop(layout.CHECKPOINT, None)) == ("--resume" in str(failure.value)) == checkpoint_fits
    assert bool(warnings) != checkpoint_fits
    assert after == before


@pytest.mark.full
@pytest.mark.parametrize("kilobytes", [0, 12, 72])
def test_a_really_full_disk(kilobytes, tmp_path):
    private = ["unshare", "--mount", "--map-root-user"]
    if not shutil.which("unshare") or subprocess.run([*private, "true"]).returncode:
        pytest.skip("needs a mount namespace")
    solve_here("steady", tmp_path / "before")
    (tmp_path / "disk").mkdir()
    script = f"""
        mount -t tmpfs -o size=1m none disk && cp -r before disk/out
        head -c {kilobytes}K /dev/zero > disk/room; cat /dev/zero > disk/filler 2> /dev/null; rm disk/room
        "$@"; status=$?; cp -r disk/out after; exit $status
    """
    solve = command("solve", *arguments_of("P1"), "-o", "disk/out", "--checkpoint-every", "0s", ranks=2)
    environment = os.environ | {"OMPI_MCA_mpi_yield_when_idle": "1"}
    ended = subprocess.run(
        [*private, "sh", "-c", script, "sh", *solve], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert ended.returncode == 1 and "Traceback" not in ended.stderr, ended.stderr
    assert "error: could not write into disk/out: No space left on device" in ended.stderr
    after = contents(tmp_path / "after")
    after.pop(layout.CHECKPOINT, None)
    assert after == contents(tmp_path / "before")
