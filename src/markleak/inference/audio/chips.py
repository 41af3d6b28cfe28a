"""Keys whose samples take only two values, ±a, as those of a shift-register sequence do."""

import numpy as np

from markleak.arrays import Floats


def as_chips(mean: Floats, deviation: Floats, scale: float) -> tuple[Floats, Floats] | None:
    """The posterior mean and deviation under a two-valued prior, if the data decide for one.

    The arguments are the posterior under a Gaussian prior of variance `scale`.
    """
    kept = 1 - np.mean(deviation**2) / scale
    if kept < 0.5:
        return None
    # With the prior divided out, each sample is the key plus noise.
    seen, claimed = mean / kept, np.mean(deviation**2) / kept
    power, level = np.mean(seen**2), np.mean(np.abs(seen))
    for _ in range(10):
        noise = max(power - level**2, claimed / 4)
        signs = np.tanh(level * seen / noise)
        level = np.mean(signs * seen)
    two = np.logaddexp(-((seen - level) ** 2) / (2 * noise), -((seen + level) ** 2) / (2 * noise))
    log_odds = np.sum(two - np.log(4 * noise / power) / 2 + seen**2 / (2 * power))
    # A spread wider than the noise explains belongs to the key.
    if log_odds < np.log(1e4) or noise > 3 * claimed:
        return None
    # Its error lies in few directions, so the level is known less well than the count suggests.
    return level * signs, np.sqrt(level**2 * (1 - signs**2) + 4 * noise / len(mean))
