"""Rank-normalised split R-hat and bulk effective sample size, for all variables at once.

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). These are ArviZ's defaults, and
the tests hold them to its values. Importing and calling arviz-stats would take about as long as a
whole default run of the sampler.
"""

from collections.abc import Mapping

import numpy as np
from scipy.special import ndtri

from markleak.arrays import Floats

_FEWEST_DRAWS = 8
_WORST_R_HAT = 1.05
_LEAST_ESS = 100


def summarise(draws: Floats) -> dict[str, float]:
    """The worst R-hat and the least sample size of (chains, draws, variables), if they exist."""
    if draws.shape[1] < _FEWEST_DRAWS:
        return {}
    by_variable = draws.transpose(2, 0, 1)
    return {"r_hat": float(r_hat(by_variable).max()), "ess": float(ess(by_variable).min())}


def complaint(figures: Mapping[str, float]) -> str | None:
    """A warning for figures from `summarise` that show poor mixing, or else None."""
    if not figures:
        return f"under {_FEWEST_DRAWS} Gibbs draws are too few to check: take more draws"
    if figures["r_hat"] <= _WORST_R_HAT and figures["ess"] >= _LEAST_ESS:
        return None
    return (
        f"the Gibbs sampler mixed poorly, with R-hat up to {figures['r_hat']:.2f} (want at most "
        f"{_WORST_R_HAT}) and an effective sample size down to {figures['ess']:.0f} (want at least "
        f"{_LEAST_ESS}): take more draws before trusting its intervals"
    )


def r_hat(draws: Floats) -> Floats:
    """The worse of R-hat in the bulk and in the tails, for each of (variables, chains, draws)."""
    halves = _split(draws)
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    ratios = [np.divide(*_variances(_normal_scores(each))) for each in (halves, folded)]
    return np.sqrt(np.maximum(*ratios))


def ess(draws: Floats) -> Floats:
    """The effective sample size of each of (variables, chains, draws).

    Autocorrelations are summed over Geyer's (1992) initial monotone sequence.
    """
    z = _normal_scores(_split(draws))
    _, chains, n = z.shape
    power = np.abs(np.fft.rfft(z - z.mean(axis=2, keepdims=True), 2 * n)) ** 2
    autocovariance = np.fft.irfft(power.mean(axis=1))[:, :n] / n
    pooled, within = _variances(z)
    rho = 1 - (within[:, None] - autocovariance) / pooled[:, None]
    rho[:, 0] = 1
    pairs = rho[:, : 2 * max(1, (n - 3) // 2)].reshape(len(z), -1, 2).sum(axis=2)
    kept = np.minimum.accumulate(pairs, axis=1).clip(min=0)
    next_even = rho[np.arange(len(z)), 2 * np.count_nonzero(kept, axis=1)]
    time = 2 * kept.sum(axis=1) - 1 + next_even.clip(min=0)
    sizes: Floats = chains * n / np.maximum(time, 1 / np.log10(chains * n))
    return sizes


def _split(draws: Floats) -> Floats:
    half = draws.shape[2] // 2
    return np.concatenate([draws[:, :, :half], draws[:, :, -half:]], axis=1)


def _normal_scores(draws: Floats) -> Floats:
    pooled = draws.reshape(len(draws), -1)
    size = pooled.shape[1]
    scores = np.empty(pooled.shape)
    quantiles = ndtri((np.arange(1, size + 1) - 3 / 8) / (size + 1 / 4))
    np.put_along_axis(scores, pooled.argsort(axis=1), quantiles[None], axis=1)
    return scores.reshape(draws.shape)


def _variances(z: Floats) -> tuple[Floats, Floats]:
    """The estimates of each variable's variance from all chains, and from within them."""
    n = z.shape[2]
    within = z.var(axis=2, ddof=1).mean(axis=1)
    return within * (n - 1) / n + z.mean(axis=2).var(axis=1, ddof=1), within
