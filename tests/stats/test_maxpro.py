import numpy as np
import pytest
from scipy.stats import qmc

from simsize.stats import space_filling


def test_the_criterion_sums_over_pairs():
    assert space_filling.criterion(np.array([[0, 0], [0.5, 1], [1, 0.5]])) == pytest.approx(4 + 4 + 16)


def test_crowding_is_what_a_point_adds_to_the_criterion():
    design = np.random.default_rng(1).random((6, 3))
    added = space_filling.criterion(design) - space_filling.criterion(design[1:])
    assert space_filling.crowding(design[:1], design[1:]) == pytest.approx([added])


def test_exchange_beats_latin_hypercubes_and_polishing_improves_on_it():
    rng = np.random.default_rng(1)
    chosen = space_filling.choose(rng.random((1000, 3)), 8, rng)
    latin = min(space_filling.criterion(qmc.LatinHypercube(3, rng=rng).random(8)) for _ in range(50))
    assert space_filling.criterion(space_filling.polish(chosen)) < space_filling.criterion(chosen) < latin
