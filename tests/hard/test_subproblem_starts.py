"""One subproblem after another, where the second is far from feasible."""

import numpy as np
import pytest
from mpi4py import MPI

from tao_ocp.optimize.sqp.programme import Region
from tao_ocp.optimize.sqp.quadratic_step import FORCING, QuadraticModel
from tao_ocp.reduced.chain import Chain, Stage

SIZE = 30
RADIUS = 1.0
# Each row is a weighted mean of the values, so the box lets it fall by the radius and no more.
ROWS = np.random.default_rng(0).dirichlet(np.full(SIZE, 0.1), 40)


def solved(passed_by, path, rows=ROWS, *, expects_excess=True, is_optional=False):
    """The least excess for rows that pass their bounds by so much, and the iterations that it took."""
    ones = np.ones(SIZE)
    count = len(rows)
    chain = Chain([Stage(np.arange(SIZE), SIZE, np.zeros((0, SIZE)), np.zeros((SIZE, SIZE)))], SIZE)
    model = QuadraticModel(MPI.COMM_SELF, -ones / SIZE, chain, ones, 0 * ones, 1.0, 0.0, FORCING, True, path)
    iterates = []
    region = Region(
        lower=-RADIUS * ones,
        upper=RADIUS * ones,
        below=np.full(count, -np.inf),
        above=np.full(count, -passed_by),
        softness=np.zeros(count),
        is_equality=np.zeros(count, bool),
        radius=RADIUS,
        origin=0 * ones,
        names=np.arange(count),
        units=np.ones(count),
        rows=([(np.arange(count), rows)], np.zeros(count, bool)),
        observe=lambda point, gap: iterates.append(point),
        is_optional=is_optional,
    )
    return model.convex_minimum(region, 1e4, 1.0, expects_excess).excess, len(iterates)


@pytest.mark.parametrize("passed_by", [2.0, 4.0, 20.0])
def test_an_earlier_path_does_not_slow_a_subproblem_that_needs_a_large_excess(passed_by):
    _, cold = solved(passed_by, [])
    path = []
    assert solved(0.01, path)[0] == 0
    excess, warm = solved(passed_by, path)
    assert excess == pytest.approx(passed_by - RADIUS, rel=1e-5)
    assert warm <= cold


@pytest.mark.parametrize("count", [400, 4000])
def test_an_excess_is_found_that_nobody_expected(count):
    rows = np.random.default_rng(1).dirichlet(np.full(SIZE, 0.1), count)
    passed_by = np.linspace(0, 1.5, count)
    excess, iterations = solved(passed_by, [], rows, expects_excess=False)
    assert excess == pytest.approx(1.5 - RADIUS, rel=1e-5)
    assert iterations <= 40


def test_a_correction_is_given_up_once_it_is_sure_to_need_an_excess():
    excess, iterations = solved(2.0, [], is_optional=True)
    assert excess > 0 and iterations < solved(2.0, [])[1]
    assert solved(0.9, [], is_optional=True) == solved(0.9, [])
