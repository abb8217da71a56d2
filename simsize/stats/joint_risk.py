"""Draws from a surrogate's joint posterior, and the chance that any of m designs is on the wrong side."""

import numpy as np
from scipy.special import ndtr, ndtri

from simsize.question.expressions import Floats
from simsize.stats.gp.model_average import JointPosterior


def posterior_draws(posterior: JointPosterior, count: int, rng: np.random.Generator) -> Floats:
    """Latent values, (count, m), in random order of model."""
    parts = []
    for model, share in enumerate(rng.multinomial(count, posterior.weights)):
        if share:
            errors = rng.standard_normal((share, posterior.means.shape[1])) @ _cholesky(posterior, model).T
            parts.append(posterior.means[model] + posterior.sds[model] * errors)
    return rng.permutation(np.vstack(parts))


def shares_of_risk(
    posterior: JointPosterior, margins: Floats, count: int, rng: np.random.Generator
) -> Floats:
    """Each design's share (m,) of the chance that at least one fails; the shares add up to that chance.

    `margins` (M, m) is each model's distance from failing, in its SDs. Every draw is conditioned on one
    failure and weighted by the reciprocal of its number of failures, so the relative error stays small
    however high the confidence (Owen, Maximov and Chertkov 2019, Electronic Journal of Statistics 13).
    """
    tails = ndtr(-margins)
    chances = posterior.weights[:, None] * tails
    total, size = chances.sum(), margins.shape[1]
    if size == 1 or total < 1e-12:
        return np.asarray(chances.sum(axis=0))
    picks = np.searchsorted(np.cumsum(chances) / total, (np.arange(count) + 0.5) / count)
    models, designs = np.divmod(picks, size)
    beyond = -ndtri(tails[models, designs] * (1 - rng.random(count)))
    normals, shares = rng.standard_normal((count, size)), np.zeros(size)
    for model in np.unique(models):
        rows, root = np.flatnonzero(models == model), _cholesky(posterior, model)
        errors, forced = normals[rows] @ root.T, (np.arange(len(rows)), designs[rows])
        errors += (root @ root.T)[designs[rows]] * (beyond[rows] - errors[forced])[:, None]
        failing = errors > margins[model]
        failing[forced] = True
        shares += np.bincount(designs[rows], 1 / failing.sum(axis=1), size)
    return np.asarray(shares * total / count)


def _cholesky(posterior: JointPosterior, model: int) -> Floats:
    """A square root of one model's correlation matrix, which rounding may have left short of definite."""
    correlation = posterior.covariances[model] / np.outer(posterior.sds[model], posterior.sds[model])
    np.fill_diagonal(correlation, 1 + 1e-7)
    try:
        return np.asarray(np.linalg.cholesky(correlation), dtype=float)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
        root = vectors * np.sqrt(np.maximum(values, 0))
        return np.asarray(root / np.linalg.norm(root, axis=1, keepdims=True))
