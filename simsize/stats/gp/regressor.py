"""A Gaussian process with a constant mean and known noise, on scikit-learn's regressor.

Inputs have the shape (points, columns), with each column on a scale of about 1. The rest is (points,).
"""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from scipy import optimize

from simsize.question.expressions import Floats

KernelName = Literal["squared-exponential", "matern"]

# So wide a prior on the constant lets the data decide it, and carries its uncertainty along.
_MEAN_VARIANCE = 100.0
_LEAST_NOISE = 1e-7  # keeps the covariance positive definite when an outcome has no variance
_MOST_TUNED = 300  # hyperparameters are chosen on at most this many points, since each try is cubic in them


@dataclass(frozen=True, eq=False)
class Regressor:
    """`noise` is the variance of each estimate. `theta` holds the logarithms of the signal variance, in
    standardised units, and of a length scale for each column.
    """

    kernel: KernelName
    inputs: Floats
    estimates: Floats
    noise: Floats
    theta: Floats

    @classmethod
    def fit(cls, kernel: KernelName, inputs: Floats, estimates: Floats, noise: Floats) -> Self:
        """Choose the hyperparameters by maximum marginal likelihood."""
        start = cls(kernel, inputs, estimates, noise, np.zeros(1 + inputs.shape[1]))
        tuned = start._train(slice(None, None, -(-len(inputs) // _MOST_TUNED)), _maximise)
        fitted = replace(start, theta=tuned.kernel_.theta)
        if len(inputs) <= _MOST_TUNED:
            fitted.__dict__["_regressor"] = tuned
        return fitted

    def predict(self, inputs: Floats) -> tuple[Floats, Floats]:
        """The mean, and its standard deviation without the noise of a new estimate."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Predicted variances smaller than 0")
            mean, sd = self._regressor.predict(inputs, return_std=True)
        centre, scale = self._standard
        return centre + scale * mean, scale * np.maximum(sd, 1e-9)

    @cached_property
    def _standard(self) -> tuple[float, float]:
        centre = float(self.estimates.mean())
        return centre, float(np.sqrt(self.estimates.var() + self.noise.mean())) or 1e-6 * (abs(centre) or 1)

    @cached_property
    def _regressor(self) -> Any:
        return self._train(slice(None), None)

    def _train(self, kept: slice, optimizer: Callable[..., Any] | None) -> Any:
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.gaussian_process import GaussianProcessRegressor, kernels

        variance, lengths = np.exp(self.theta[0]), np.exp(self.theta[1:])
        # A length of twice the range is as good as endless, and longer ones only make the fit overconfident.
        shape = (
            kernels.Matern(lengths, (0.01, 2.0), nu=2.5)
            if self.kernel == "matern"
            else kernels.RBF(lengths, (0.01, 2.0))
        )
        signal = kernels.ConstantKernel(variance, (0.01, 100.0)) * shape
        # `normalize_y` would rescale the estimates but not `alpha`, so both are rescaled here.
        centre, scale = self._standard
        regressor = GaussianProcessRegressor(
            signal + kernels.ConstantKernel(_MEAN_VARIANCE, "fixed"),
            alpha=self.noise[kept] / scale**2 + _LEAST_NOISE,
            optimizer=optimizer,
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # a hyperparameter on its bound is no fault
            return regressor.fit(self.inputs[kept], (self.estimates[kept] - centre) / scale)

    def to_json(self) -> dict[str, Any]:
        return {"kernel": self.kernel} | {name: getattr(self, name).tolist() for name in _ARRAYS}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        return cls(stored["kernel"], *(np.array(stored[name], dtype=float) for name in _ARRAYS))


_ARRAYS = ("inputs", "estimates", "noise", "theta")


def _maximise(loss: Callable[..., Any], theta: Floats, bounds: Floats) -> tuple[Floats, float]:
    """Climb from the best of a few common length scales, which needs no random restarts."""
    starts = [np.r_[0.0, np.full(len(theta) - 1, np.log(length))] for length in (0.05, 0.3, 1.0)]
    start = min(starts, key=lambda point: loss(point, eval_gradient=False))
    optimum = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, tol=1e-4)
    return optimum.x, float(optimum.fun)
