"""Emulate a costly log-likelihood by Gaussian process regression on the points so far.

A mixture that is fitted to importance weights rests on the few points that have weight. On a bent posterior
it then leaves gaps, where a later draw gets a huge weight. A regression learns from every point's
log-likelihood, and averages out the noise of a particle filter. `adaptation.py` fits a mixture to many cheap
draws that the emulator weights. It only shapes the proposal, so its errors cannot bias the result.

In the whitened log coordinates x (`space.py`), the covariance of two log-likelihoods is

    signal * exp(-|(x - x') A|^2 / 2),

and each has noise of its own. The matrix A is full, so that it finds the directions across a ridge. It, the
signal and the noise maximize the marginal likelihood (Rasmussen and Williams, "Gaussian Processes for Machine
Learning", section 2.3).
"""

import numpy as np
import scipy

from ..space import Points
from .pool import Pool
from .weights import normalized, tempered

# The next three are in units of log-likelihood below the posterior's mean of it.
_COMPRESSED_BELOW = 16.0  # lower values are drawn in on a log scale, as their cliffs would dominate the fit
_BASELINE = 24.0  # what the regression falls back to, far from any point
_IGNORED_BELOW = 48.0
_NOISE_GROWTH = 8.0  # a filter is noisier where it fits worse: this far below, the variance is doubled

_MAX_POINTS = 2000  # the latest ones are used, as the cost grows with their cube
_MAX_POINTS_FOR_THE_COVARIANCE = 800  # likewise, in each step of the optimizer
_MIN_POINTS_PER_PARAMETER = 30
_EFFECTIVE_PER_PARAMETER = 8  # points, to which the weights are tempered for the whitening
_JITTER = 1e-9  # of each variance in the whitening

# The optimizer's settings were chosen on held-out draws of an epidemic model with eight parameters.
_MAX_STEPS = 50
_FIRST_INVERSE_LENGTH = 0.15  # the diagonal of A, in inverse standard deviations of the posterior
_PENALTY = 20.0  # on the sum of the squares of A, which favours a smooth function
_FIRST_LOG_VARIANCES = 5.0, 0.0  # of the signal and the noise
_LOG_VARIANCE_LIMITS = [(-3.0, 9.0), (-4.0, 4.0)]  # likewise; they keep the covariance well conditioned
_BLOCK = 2048  # points that are predicted at once, which bounds the memory


class Emulator:
    """The regression on a pool's latest points near the posterior. `is_fitted` is False if those are few."""

    def __init__(self, pool: Pool) -> None:
        size = pool.points.z.shape[1]
        weights = normalized(tempered(pool.log_weights(), _EFFECTIVE_PER_PARAMETER * size))
        depths = weights @ pool.log_likelihood - pool.log_likelihood
        used = np.flatnonzero(depths < _IGNORED_BELOW)[-_MAX_POINTS:]
        self.is_fitted = used.size >= _MIN_POINTS_PER_PARAMETER * size
        if not self.is_fitted:
            return

        self._centre = weights @ pool.points.logs
        offsets = pool.points.logs - self._centre
        whitening = _whitening(offsets, weights)
        x = offsets[used] @ whitening
        depths = _compressed(depths[used])
        y = _BASELINE - depths
        relative_noise = 1 + (np.maximum(depths, 0) / _NOISE_GROWTH) ** 2

        latest = slice(-_MAX_POINTS_FOR_THE_COVARIANCE, None)
        metric, signal, noise = _best_covariance(x[latest], y[latest], relative_noise[latest])
        self._transform = whitening @ metric
        self._known = x @ metric
        covariance = signal * _correlations(self._known, self._known) + np.diag(noise * relative_noise)
        self._coefficients = signal * np.linalg.solve(covariance, y)

    def log_likelihood(self, points: Points) -> np.ndarray:
        """Return the emulated log-likelihood at the `points`, up to a constant."""
        blocks = np.array_split((points.logs - self._centre) @ self._transform, points.size // _BLOCK + 1)
        return np.concatenate([_correlations(block, self._known) @ self._coefficients for block in blocks])


def _whitening(offsets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the matrix that gives the weighted rows of `offsets` a unit covariance."""
    covariance = offsets.T @ (offsets * weights[:, None])
    jitter = _JITTER * np.diag(covariance) + _JITTER**2
    return np.linalg.inv(np.linalg.cholesky(covariance + np.diag(jitter))).T


def _compressed(depths: np.ndarray) -> np.ndarray:
    scale = _COMPRESSED_BELOW / 2
    excess = np.maximum(depths - _COMPRESSED_BELOW, 0)
    return depths - excess + scale * np.log1p(excess / scale)


def _correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.exp(-scipy.spatial.distance.cdist(first, second, "sqeuclidean") / 2)


def _best_covariance(
    x: np.ndarray, y: np.ndarray, relative_noise: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """Return the A, the signal and the noise that maximize the penalized marginal likelihood of `y`."""
    size = x.shape[1]

    def unpacked(vector: np.ndarray) -> tuple[np.ndarray, float, float]:
        signal, noise = np.exp(vector[-2:])
        return vector[:-2].reshape(size, size), signal, noise

    def misfit_and_gradient(vector: np.ndarray) -> tuple[float, np.ndarray]:
        metric, signal, noise = unpacked(vector)
        scaled = x @ metric
        of_signal, of_noise = signal * _correlations(scaled, scaled), noise * relative_noise
        factor = scipy.linalg.cho_factor(of_signal + np.diag(of_noise))
        inverse = scipy.linalg.cho_solve(factor, np.eye(y.size))
        coefficients = inverse @ y
        misfit = (
            y @ coefficients / 2 + np.log(factor[0].diagonal()).sum() + _PENALTY * np.square(metric).sum()
        )

        # The misfit's derivatives by each entry of the covariance, and then by that entry's log signal.
        by_entry = (inverse - np.outer(coefficients, coefficients)) / 2
        by_log_entry = by_entry * of_signal
        by_scaled = 2 * (by_log_entry @ scaled - by_log_entry.sum(axis=1)[:, None] * scaled)
        by_metric = x.T @ by_scaled + 2 * _PENALTY * metric
        return misfit, np.append(by_metric, [by_log_entry.sum(), by_entry.diagonal() @ of_noise])

    first = np.append(_FIRST_INVERSE_LENGTH * np.eye(size), _FIRST_LOG_VARIANCES)
    limits = [(None, None)] * size**2 + _LOG_VARIANCE_LIMITS
    found = scipy.optimize.minimize(
        misfit_and_gradient,
        first,
        jac=True,
        method="L-BFGS-B",
        bounds=limits,
        options={"maxiter": _MAX_STEPS},
    )
    return unpacked(found.x)
