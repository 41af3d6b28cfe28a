"""The test of large blocks, on stacks of simulated ones."""

import numpy as np
import pytest

from markleak.core.model import AttackOptions
from markleak.hosts.image.large import BlockStack
from markleak.search.image.large import BlockFacts, LargeBlockTest


def verdict_of(blocks, rng):
    """On the blocks in white noise."""
    count = len(blocks)
    samples = (blocks + rng.standard_normal(blocks.shape)).astype(np.float32)[None]
    ones = np.ones((1, count, 1, 1), np.float32)
    facts = BlockFacts(np.arange(count), np.eye(count, dtype=bool), None)
    test = LargeBlockTest.of(BlockStack(samples, ones / 12, ones, ones), facts, AttackOptions(), 0)
    return test.evidence.verdict


@pytest.mark.parametrize(("mirrored", "verdict"), [(True, "none"), (False, "pattern")])
def test_directions_that_are_their_own_mirror_images_are_the_host_s(mirrored, verdict):
    rng, count = np.random.default_rng(0), 300
    patterns = rng.standard_normal((4, 24, 24))
    patterns += patterns[:, ::-1, ::-1] if mirrored else rng.standard_normal(patterns.shape)
    blocks = np.tensordot(rng.standard_normal((count, 4)), patterns, 1) / 4
    assert verdict_of(blocks, rng) == verdict


@pytest.mark.parametrize(("mirror_sd", "verdict"), [(0.9, "none"), (0, "message")])
def test_bits_are_the_host_s_if_it_varies_as_much_along_their_mirror_image(mirror_sd, verdict):
    rng, count = np.random.default_rng(0), 300
    pattern = rng.standard_normal((24, 24))
    amounts = np.stack([rng.choice([-1, 1], count), mirror_sd * rng.standard_normal(count)], axis=1)
    blocks = np.tensordot(amounts, [pattern, pattern[::-1, ::-1]], 1) / 4
    assert verdict_of(blocks, rng) == verdict


@pytest.mark.parametrize(
    ("switches", "host_sd", "verdict"), [(True, 0.2, "message"), (False, 0.08, "pattern")]
)
def test_the_sums_of_cells_show_faint_bits_and_make_none_from_the_host(switches, host_sd, verdict):
    rng, count = np.random.default_rng(0), 400
    common, carrier, one_way = np.kron(rng.standard_normal((3, 6, 6)), np.ones((8, 8)))
    symbols = rng.choice([-1, 1], (count, 1, 1)) * switches
    # The host varies alike along a pattern and its mirror image, so its widest direction is a mix.
    ways = np.tensordot(rng.standard_normal((count, 2)), [one_way, one_way[::-1, ::-1]], 1)
    blocks = 0.3 * (common + symbols * carrier) + host_sd * ways
    assert verdict_of(blocks, rng) == verdict
