"""View factors against closed forms and published values, before they are scaled."""

from itertools import pairwise, product

import numpy as np
import pytest
from mpi4py import MPI

from tao_ocp.fem.view_factors.factors import view_factors
from tao_ocp.fem.view_factors.patches import patches_of
from tao_ocp.fem.view_factors.surfaces import SHADING, Facets
from tao_ocp.native.rays import Scene

pytestmark = pytest.mark.mpi
X, Y, Z = np.eye(3)


def rectangle(corner, first, second, kind, cells=3):
    """Quadrilaterals that face along first × second."""
    ticks = list(pairwise(np.linspace(0, 1, cells + 1)))
    corners = np.array([[corner + a * first + b * second for b in v for a in u] for u, v in product(ticks, ticks)])
    normal = np.cross(first, second)
    areas = np.full(len(corners), np.linalg.norm(normal) / cells**2)
    return Facets.of(corners, corners.mean(axis=1) - normal, areas, np.full(len(corners), kind))


def cube(cells=3):
    """Seen from the inside. The kinds 2 k and 2 k + 1 are opposite."""
    pairs = [(X, Y, Z), (Y, Z, X), (Z, X, Y)]
    low = [rectangle(0 * a, a, b, 2 * k, cells) for k, (a, b, _) in enumerate(pairs)]
    high = [rectangle(c, b, a, 2 * k + 1, cells) for k, (a, b, c) in enumerate(pairs)]
    return Facets.joined(low + high)


def line(points, kind, *, is_round=False):
    """Segments that face to the left."""
    corners = np.stack([points[:-1], points[1:]], axis=1).astype(float)
    steps = corners[:, 1] - corners[:, 0]
    areas = np.linalg.norm(steps, axis=1) * (2 * np.pi * corners[:, :, 0].mean(axis=1) if is_round else 1)
    return Facets.of(corners, corners.mean(axis=1) + steps[:, ::-1] * (1, -1), areas, np.full(len(steps), kind))


def arc(centre, radius, first, last, cells=100):
    angles = np.linspace(first, last, cells + 1)
    return centre + radius * np.column_stack([np.cos(angles), np.sin(angles)])


def between_kinds(facets, wanted=10_000, **options):
    """F between the kinds, and the patches' own factors."""
    radiating = facets.kinds != SHADING
    patches = np.full(len(facets), -1)
    patches[radiating] = patches_of(facets[radiating], wanted)
    found = view_factors(facets, patches, MPI.COMM_WORLD, **{"scaled": False, **options})
    members = np.zeros((facets.kinds.max() + 1, len(found.areas)))
    members[facets.kinds[radiating], patches[radiating]] = 1
    return members @ found.exchange @ members.T / (members @ found.areas)[:, None], found


def test_faces_of_a_cube():
    factors, found = between_kinds(cube())
    assert factors[0] == pytest.approx([0, 0.1998249, *[0.2000438] * 4], rel=5e-3)
    assert found.escaped.share == 0
    assert np.abs(found.defects).max() < 0.01


@pytest.mark.parametrize("kind", [2, SHADING])
def test_squares_with_a_third_between_them(kind):
    corner = np.array([0.25, 0.25, 0.75])
    between = [rectangle(corner, Y / 2, X / 2, kind), rectangle(corner + 1e-6 * Z, X / 2, Y / 2, kind)]
    factors, found = between_kinds(Facets.joined([rectangle(0 * X, X, Y, 0), rectangle(Z, Y, X, 1), *between]))
    assert factors[0, 1] == pytest.approx(0.1156206, rel=5e-3)
    assert (found.stopped.share > 0) == (kind == SHADING)


def test_coaxial_discs():
    lower = line(np.linspace([0, 0], [1, 0], 9), 0, is_round=True)
    upper = line(np.linspace([1, 1], [0, 1], 9), 1, is_round=True)
    factors, found = between_kinds(Facets.joined([lower, upper]), radial_power=1)
    assert factors[0, 1] == pytest.approx(0.3819660, rel=5e-3)
    assert found.escaped.share == pytest.approx(1 - 0.3819660, rel=5e-3)


def test_concentric_spheres_as_round_bodies():
    inner = line(arc(0, 1, np.pi / 2, -np.pi / 2), 0, is_round=True)
    outer = line(arc(0, 2, -np.pi / 2, np.pi / 2), 1, is_round=True)
    factors, found = between_kinds(Facets.joined([inner, outer]), radial_power=1)
    assert factors == pytest.approx(np.array([[0, 1], [0.25, 0.75]]), rel=5e-3)
    assert found.escaped.share == 0


def test_parallel_cylinders():
    circles = [line(arc(np.array([4.0 * kind, 0]), 1, 2 * np.pi, 0), kind) for kind in (0, 1)]
    assert between_kinds(Facets.joined(circles))[0][0, 1] == pytest.approx(0.0813758, rel=5e-3)


def test_a_mirror_stands_for_the_other_half():
    half = rectangle(0 * X, X / 2, Y, 0), rectangle(Z, Y, X / 2, 1)
    mirrors = np.array([[0, -np.inf, -np.inf], [np.inf] * 3])
    assert between_kinds(Facets.joined(half), mirrors=mirrors)[0][0, 1] == pytest.approx(0.1998249, rel=5e-3)


def test_two_mirrors_make_tubes_endless():
    inner = line(np.linspace([1, 1], [1, 0], 5), 0, is_round=True)
    outer = line(np.linspace([3, 0], [3, 1], 5), 1, is_round=True)
    mirrors = np.array([[-np.inf, 0], [np.inf, 1]])
    factors, found = between_kinds(Facets.joined([inner, outer]), radial_power=1, mirrors=mirrors)
    assert factors[1] == pytest.approx([1 / 3, 2 / 3], rel=5e-3)
    assert found.escaped.share == 0


@pytest.mark.parametrize("lid", [True, False])
def test_scaled_factors_are_reciprocal_and_sum_to_one(lid):
    box = cube(8)
    factors, found = between_kinds(box if lid else box[box.kinds != 5], wanted=100, scaled=True)
    assert len(found.areas) == 100
    assert np.array_equal(found.exchange, found.exchange.T)
    assert found.exchange.sum(axis=1) + found.openings == pytest.approx(found.areas, rel=1e-13)
    assert found.openings.sum() == pytest.approx(0 if lid else 1, rel=5e-3)
    assert factors[0, 1] == pytest.approx(0.1998249, rel=5e-3)
    if not lid:
        assert found.escaped.end[1] == pytest.approx(1)


def test_the_partition_changes_nothing():
    comm = MPI.COMM_WORLD
    box = cube(6)
    own = box[np.random.default_rng(0).permutation(len(box))[comm.rank :: comm.size]]
    whole, places = own.gathered(comm)
    assert np.array_equal(whole.corners[places], own.corners)
    assert np.array_equal(whole.corners, box.gathered(MPI.COMM_SELF)[0].corners)
    patches = patches_of(whole, 30)
    shared, alone = (view_factors(whole, patches, some).exchange for some in (comm, MPI.COMM_SELF))
    assert np.array_equal(shared, alone)


def test_no_patch_spans_a_gap():
    sheets = Facets.joined([rectangle(1e-3 * k * Z, X, Y, 0, cells=6) for k in range(3)])
    patches = patches_of(sheets, 12)
    assert all(np.ptp(sheets.centres[patches == patch, 2]) == 0 for patch in range(12))


@pytest.mark.parametrize(("dim", "is_round"), [(2, False), (2, True), (3, False)])
def test_the_compiled_loops_agree_with_their_twin(dim, is_round):
    random = np.random.default_rng(1)
    corners = 0.2 + random.random((300, 1, dim)) + 0.1 * random.standard_normal((300, dim, dim)).clip(-2, 2)
    facets = Facets.of(corners, random.random((300, dim)), np.ones(300), np.zeros(300, int))
    scene = Scene(*facets.simplices()[:2], is_round=is_round)
    origins = random.random((3000, dim + is_round))
    directions = random.standard_normal(origins.shape)
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    hits, distances = scene.first_hits(origins, directions)
    twin_hits, twin_distances = scene.first_hits(origins, directions, compiled=False)
    assert 0.2 < np.mean(hits >= 0) < 1
    assert np.array_equal(hits, twin_hits)
    assert distances == pytest.approx(twin_distances, abs=1e-9)
