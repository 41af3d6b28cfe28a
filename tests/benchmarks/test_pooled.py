import numpy as np
import pytest
from audio_samples import music
from scipy.ndimage import gaussian_filter

from markleak.benchmarks.pooled import pca_fastica
from markleak.grid import Grid

WHOLE = Grid.at_origin((64, 64))


def pictures(count, rng):
    """Smooth hosts with a little grain."""
    smooth = gaussian_filter(rng.normal(0, 150, (count, 64, 64)), (0, 3, 3), mode="wrap")
    return 100 + smooth + rng.normal(0, 1, smooth.shape)


def cosines(found, true):
    found, true = (each.reshape(len(each), -1) for each in (found, true))
    return found @ true.T / np.outer(np.linalg.norm(found, axis=1), np.linalg.norm(true, axis=1))


@pytest.mark.parametrize(
    ("medium", "block", "count"),
    [
        ("pictures", (8, 8), 1),
        ("pictures", (8, 8), 4),
        ("pictures", (32, 32), 4),
        ("sound", (64,), 2),
    ],
)
def test_fastica_separates_carriers_and_invents_none(medium, block, count):
    rng, grid = np.random.default_rng(0), Grid.at_origin(block)
    hosts = pictures(24, rng) if medium == "pictures" else [200 * music(2**14)]
    keys = rng.normal(0, 1.5, (count, grid.size))
    symbols = rng.choice([-1, 1], (len(hosts), len(grid.rows(hosts[0])), count))
    marked = [h + grid.join(own @ keys, h.shape) for h, own in zip(hosts, symbols, strict=True)]
    found, chance = (pca_fastica(files, grid, count, rng)[1] for files in (marked, hosts))
    assert np.abs(cosines(found, keys)).max(axis=0).min() > 0.85
    assert np.abs(cosines(chance, keys)).max() < 0.4
