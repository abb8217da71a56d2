import numpy as np
import pytest

from simsize.stats.space_filling import Polytope, distinct

ORDERED = Polytope(np.eye(4)[:3] - np.eye(4)[1:], np.zeros(3))  # x1 <= x2 <= x3 <= x4


def test_four_ordered_inputs_make_a_simplex_with_five_vertices():
    assert ORDERED.vertices.tolist() == [[0] * (4 - ones) + [1] * ones for ones in range(5)]


def test_one_input_gives_an_interval():
    assert Polytope(np.array([[2.0], [-1.0]]), np.array([1.5, -0.25])).vertices.tolist() == [[0.25], [0.75]]


def test_samples_are_uniform_inside():
    points = ORDERED.sample(4000, np.random.default_rng(1))
    assert np.all(np.diff(points) >= -1e-12)
    assert points.mean(axis=0) == pytest.approx([0.2, 0.4, 0.6, 0.8], abs=0.015)  # order statistics


def test_boundary_points_lie_on_a_face():
    gaps = np.diff(ORDERED.boundary(100, np.random.default_rng(1)), prepend=0, append=1)
    assert gaps.min(axis=1) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(("offset", "has_volume"), [(-0.1, False), (0.0, False), (0.001, True)])
def test_an_empty_or_flat_region_has_no_volume(offset, has_volume):
    assert Polytope(np.array([[1.0, -1.0], [-1.0, 1.0]]), np.array([0.0, offset])).has_volume == has_volume


def test_near_duplicates_merge_into_the_first():
    assert distinct(np.array([[0.0], [0.8], [1.6], [1.7]]), 1.0).tolist() == [[0.0], [1.6]]
