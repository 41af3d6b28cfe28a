"""What the Gram matrix says of simulated blocks in white noise."""

import numpy as np
import pytest

from markleak.core.model import AttackOptions
from markleak.search.repeats import BlockGram

BLOCK = (48, 48)


def blocks(amounts, seed=0, strength=0.3):
    rng = np.random.default_rng([seed, 1])
    patterns = rng.standard_normal((amounts.shape[1], *BLOCK))
    noise = rng.standard_normal((len(amounts), *BLOCK))
    return (noise + strength * np.tensordot(amounts, patterns, 1)).astype(np.float32)


def shared(scores, related=None):
    return BlockGram.of(scores, related).shared(AttackOptions(), len(scores) // 2, None)


@pytest.mark.parametrize("count", [2, 5, 40, 200])
def test_noise_shares_nothing(count):
    for seed in range(5):
        assert shared(blocks(np.zeros((count, 1)), seed)).odds.evidence.verdict == "none"


@pytest.mark.parametrize("scheme", ["constant", "on-off", "antipodal", "two-pattern"])
def test_the_scheme_and_the_bits_are_read(scheme):
    bits = np.random.default_rng(0).integers(0, 2, (40, 1))
    amounts = {
        "constant": 1 + 0 * bits,
        "on-off": bits,
        "antipodal": 2 * bits - 1,
        "two-pattern": np.hstack([bits, 1 - bits]),
    }[scheme]
    found = shared(blocks(amounts, strength=0.5))
    assert found.scheme == scheme
    assert found.odds.evidence.verdict == ("pattern" if scheme == "constant" else "message")
    if scheme != "constant":
        agreement = np.mean(np.sign(found.symbols) * (2 * bits - 1))
        assert (agreement if scheme == "on-off" else abs(agreement)) == 1


def test_a_fainter_second_pattern_is_not_taken_for_none():
    bits = np.random.default_rng(0).integers(0, 2, (60, 1))
    assert shared(blocks(np.hstack([bits, (1 - bits) / 2]), strength=0.5)).scheme == "two-pattern"


@pytest.mark.parametrize("strength", [0.2, 0.3, 1.0])
def test_misread_ones_are_not_taken_for_a_second_pattern(strength):
    for seed in range(5):
        bits = np.random.default_rng(seed).integers(0, 2, (60, 1))
        assert shared(blocks(bits, seed, strength)).scheme in ("on-off", "constant")


def test_carriers_are_counted_and_a_sphere_is_not_taken_for_bits():
    gaussian = np.random.default_rng(0).standard_normal((120, 5))
    bits = shared(blocks(np.sign(gaussian)))
    sphere = shared(blocks(gaussian / np.sqrt(np.mean(gaussian**2, axis=1, keepdims=True))))
    assert (bits.symbols.shape[1], bits.separated) == (5, True)
    assert (sphere.symbols.shape[1], sphere.separated) == (5, False)
    assert sphere.odds.evidence.verdict == "pattern"


def test_a_few_blocks_without_noise_do_not_outweigh_the_rest():
    bits = np.random.default_rng(0).integers(0, 2, (200, 1))
    amounts = np.hstack([bits, 1 - bits])
    scores = blocks(amounts, strength=0.15)
    scores[:16] = (scores - blocks(amounts, strength=0))[:16]
    found = shared(scores)
    assert (found.scheme, found.odds.evidence.verdict) == ("two-pattern", "message")
    assert abs(np.mean(np.sign(found.symbols) * (2 * bits - 1))) > 0.95


def test_a_logo_in_one_corner_is_no_key():
    scores = blocks(np.zeros((20, 1)))
    scores[:, :20, :20] += 3 * np.random.default_rng(0).standard_normal((20, 20))
    assert shared(scores).odds.evidence.verdict == "none"


def test_copies_prove_nothing_once_they_are_known_for_copies():
    scores, group = blocks(np.zeros((3, 1))).repeat(4, axis=0), np.arange(12) // 4
    assert shared(scores).odds.evidence.verdict != "none"
    assert shared(scores, group[:, None] == group).odds.evidence.verdict == "none"


def test_chance_overlaps_between_the_parts_of_a_large_key_make_no_tile():
    places = np.arange(600) % 150
    scores = blocks(np.eye(150)[places], strength=3)[:, :12, :12]
    gram = BlockGram.of(scores)
    assert not gram.holds_across(gram.shared(AttackOptions(carriers=2), 2, None).amounts, places)


def test_a_tile_is_told_from_a_key_for_each_place():
    places, ones = np.arange(24) % 3, np.ones((24, 1), np.float32)
    assert BlockGram.of(blocks(ones)).holds_across(ones, places)
    assert not BlockGram.of(blocks(np.eye(3)[places])).holds_across(ones, places)
