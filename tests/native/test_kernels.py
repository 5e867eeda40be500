import itertools
import os
import shutil

import numpy as np
import pytest
from mpi4py import MPI
from solving import saved, sized, solve

from tao_ocp.fem import region
from tao_ocp.native.compiler import built, library
from tao_ocp.native.quadrature import Quadrature, quickest_quadrature

needs_compiler = pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TAO_OCP_CACHE", str(tmp_path / "tao_ocp"))
    monkeypatch.delenv("CC", raising=False)
    library.cache_clear()
    yield tmp_path / "tao_ocp" / "kernels"
    library.cache_clear()


def small_library():
    library.cache_clear()
    return library("quadrature", CORNERS=2, POINTS=2)


@needs_compiler
@pytest.mark.parametrize(("cells", "corners", "points"), [(25, 3, 6), (4, 4, 4), (7, 8, 8)])
def test_the_compiled_loops_agree_with_numpy(cells, corners, points):
    random = np.random.default_rng(corners)
    nodes, shapes = random.integers(3, 40, (cells, corners)), random.random((points, corners))
    (weights, values), strided = random.random((2, cells, points)), random.random(80)[::2]
    kinds, results = (Quadrature(nodes, shapes, 40), quickest_quadrature(nodes, shapes, 40)), []
    assert type(kinds[1]) is not Quadrature
    tables = None, *(random.random((*shape, corners)) for shape in ((1, points), (cells, 1), (cells, points)))
    for loops in kinds:
        found = []
        for test, trial in itertools.product(tables, repeat=2):
            loads, products = np.ones((3, 40)), [(values, test, trial), (values[:, :1] > 0.5, None, test)]
            loops.add_load(weights, values, loads[0], test)
            loops.add_load(weights, 2, loads[1], test)
            loops.add_products(weights, products, strided, loads[2])
            matrices = loops.element_matrices(weights, products)
            images = np.einsum("cvw,cw->cv", matrices, strided[nodes])
            assert 1 + np.bincount(nodes.ravel(), images.ravel(), 40) == pytest.approx(loads[2], rel=1e-13)
            found += [loads, matrices, np.broadcast_to(loops.interpolate(strided, trial), values.shape)]
        results.append(np.concatenate(found, axis=None))
    assert results[1] == pytest.approx(results[0], rel=1e-13)
    with pytest.raises(ValueError, match="broadcast"):
        kinds[1].interpolate(strided[:-1])


@needs_compiler
@pytest.mark.slow
def test_a_library_is_built_once_and_then_needs_no_compiler(cache, monkeypatch):
    assert small_library()
    monkeypatch.setenv("PATH", "")
    assert small_library()
    assert len(list(cache.glob("*/*.so"))) == 1


@needs_compiler
@pytest.mark.slow
def test_a_truncated_library_is_built_again(cache, tmp_path, monkeypatch):
    assert small_library()
    # The damage is done to a copy, as this process has mapped the first.
    shutil.copytree(cache, tmp_path / "copy/kernels")
    monkeypatch.setenv("TAO_OCP_CACHE", str(tmp_path / "copy"))
    (damaged,) = tmp_path.glob("copy/kernels/*/*.so")
    size = damaged.stat().st_size
    os.truncate(damaged, size // 3)
    assert small_library().interpolate
    assert [path.stat().st_size for path in tmp_path.glob("copy/kernels/*/*.so")] == [size]


@needs_compiler
@pytest.mark.slow
def test_the_cache_needs_neither_links_nor_locks(cache, monkeypatch):
    def refuse(*_):
        raise OSError("not on this file system")

    monkeypatch.setattr(os, "link", refuse)
    monkeypatch.setattr("fcntl.flock", refuse)
    assert small_library()
    assert len(list(cache.glob("*/*.so"))) == 1


@needs_compiler
@pytest.mark.mpi
@pytest.mark.three_ranks
@pytest.mark.slow
def test_one_rank_compiles_for_all(cache, shared_path, monkeypatch):
    counting = saved(shared_path, "cc", f'case "$*" in *-shared*) echo >> {shared_path}/calls ;; esac\nexec cc "$@"\n')
    monkeypatch.setenv("CC", f"sh {counting}")
    monkeypatch.setenv("TAO_OCP_CACHE", str(shared_path / "shared"))
    assert all(MPI.COMM_WORLD.allgather(small_library() is not None))
    assert (shared_path / "calls").read_text() == "\n"


# It stands in for Intel's compiler: it has that one's macro, and fast-math unless it is given that one's option.
INTEL = """fast=-ffast-math
for word; do
    shift
    case $word in -fp-model=precise) fast= ;; -static-intel) ;; *) set -- "$@" "$word" ;; esac
done
exec cc -D__INTEL_LLVM_COMPILER "$@" $fast
"""


@needs_compiler
@pytest.mark.parametrize("compiler", ["cc -ffast-math", "sh intel"])
def test_a_compiler_with_fast_math_still_sees_nan(cache, tmp_path, monkeypatch, compiler):
    (tmp_path / "intel").write_text(INTEL)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("CC", compiler)
    code = built("nan", "volatile double zero; int sees(void) { double x = zero / zero; return x != x; }")
    assert code.sees() == 1
    tiny = np.finfo(float).tiny
    assert tiny / 2 > 0


@needs_compiler
def test_an_unusable_cache_is_passed_over(cache):
    cache.parent.write_text("not a folder")
    assert small_library()


@pytest.mark.parametrize("compiler", ["false", "no-such-compiler", "true", "cc '"])
def test_a_broken_compiler_gives_no_library_and_leaves_nothing(cache, monkeypatch, compiler):
    monkeypatch.setenv("CC", compiler)
    assert small_library() is None
    assert [path.name for path in cache.glob("*/*")] == ["lock"]


@needs_compiler
@pytest.mark.mpi
def test_a_solve_is_the_same_with_and_without_compiled_loops(monkeypatch):
    plain = solve("semilinear-heat", sized(6, 4))
    monkeypatch.setattr(region, "_COMPILED_FROM", 0)
    compiled = solve("semilinear-heat", sized(6, 4))
    assert compiled["objective"] == pytest.approx(plain["objective"], rel=1e-12)
    assert compiled["errors"] == pytest.approx(plain["errors"], rel=1e-7)
