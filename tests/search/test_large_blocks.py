"""The test of large blocks, on stacks of simulated ones."""

import numpy as np
import pytest

from markleak.core.model import AttackOptions
from markleak.hosts.image.large import BlockStack
from markleak.search.image.large import BlockFacts, LargeBlockTest


@pytest.mark.parametrize(("mirrored", "verdict"), [(True, "none"), (False, "pattern")])
def test_directions_that_are_their_own_mirror_images_are_the_host_s(mirrored, verdict):
    rng, count = np.random.default_rng(0), 300
    patterns = rng.standard_normal((4, 24, 24))
    patterns += patterns[:, ::-1, ::-1] if mirrored else rng.standard_normal(patterns.shape)
    blocks = np.tensordot(rng.standard_normal((count, 4)), patterns, 1) / 4
    samples = (blocks + rng.standard_normal(blocks.shape)).astype(np.float32)[None]
    ones = np.ones((1, count, 1, 1), np.float32)
    facts = BlockFacts(np.arange(count), np.eye(count, dtype=bool), None)
    test = LargeBlockTest.of(BlockStack(samples, ones / 12, ones, ones), facts, AttackOptions(), 0)
    assert test.evidence.verdict == verdict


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
    samples = (blocks + rng.standard_normal(blocks.shape)).astype(np.float32)[None]
    ones = np.ones((1, count, 1, 1), np.float32)
    facts = BlockFacts(np.arange(count), np.eye(count, dtype=bool), None)
    test = LargeBlockTest.of(BlockStack(samples, ones / 12, ones, ones), facts, AttackOptions(), 0)
    assert test.evidence.verdict == verdict
