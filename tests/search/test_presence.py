"""The test of phases, against random keys and against sums that are written out."""

from itertools import product

import numpy as np
import pytest

from markleak.grid import Grid
from markleak.search.presence import ScoreField, Template, locate


def template(key, *, switches):
    patterns = np.array([[0 * key, key] if switches else [key, key]]).reshape(1, 2, -1)
    return Template.of(patterns, key.shape)


def marked(key, counts, rng, *, switches):
    symbols = rng.choice([-1, 1] if switches else [0, 1], counts)
    samples = np.kron(symbols, key)
    return samples + rng.standard_normal(samples.shape)


@pytest.mark.parametrize("switches", [False, True])
@pytest.mark.parametrize("rival", [0.0, 3.0])
def test_unrelated_keys_pass_no_more_often_than_the_odds_say(switches, rival):
    """Even in a file that carries another key, however loudly."""
    rng = np.random.default_rng(0)
    samples = marked(rival * rng.standard_normal((6, 6)), (6, 6), rng, switches=switches)
    blocks = Grid.at_origin((6, 6)).rows(samples)[None]
    keys = (template(key, switches=switches) for key in rng.standard_normal((600, 6, 6)))
    odds = np.array([key.sighting(key.imprint(blocks), ()).log_odds for key in keys])
    for nats in (1, 2, 3):
        assert np.mean(odds > nats) < np.exp(-nats)
    assert np.mean(odds > 1) > 0.01


def test_no_bin_votes_for_its_own_phase():
    rng = np.random.default_rng(0)
    key, blocks = template(rng.standard_normal(7), switches=True), rng.standard_normal((5, 7))
    bins = np.fft.fft(blocks / np.linalg.norm(blocks, axis=1, keepdims=True), norm="ortho")
    expected = np.zeros(7, complex)
    for row, f in product(bins, range(1, 7)):
        others = [g for g in range(7) if g not in (f, 7 - f)]
        expected[f] += row[f] * np.vdot(key.spectra[0, 0, others], row[others]).real
    np.testing.assert_allclose(key.imprint(blocks[None]).spectra[0, 0, 1:], expected[1:], atol=1e-5)


@pytest.mark.parametrize("switches", [False, True])
@pytest.mark.parametrize(("block", "cut"), [((8, 12), (3, 5)), ((128,), (100,))])
def test_the_offset_is_found_in_any_piece_of_a_frame(block, cut, switches):
    rng = np.random.default_rng(1)
    key, home = rng.standard_normal(block), (0,) * len(block)
    samples = marked(key, (12, 12) if len(block) == 2 else (60,), rng, switches=switches)
    piece, sought = samples[tuple(slice(at, None) for at in cut)], template(key, switches=switches)
    moved = locate(sought, [[ScoreField(0.01 * piece[None], home)]], home)
    assert moved.found
    assert moved.offset == tuple(-np.array(cut) % block)
    assert moved.search_cost == pytest.approx(np.log(key.size))
    assert locate(sought, [[ScoreField(piece[None], cut)]], (1,) * len(block)).offset == home
    assert not locate(sought, [[ScoreField(np.flip(piece)[None], home)]], home).found
