"""Bits that a codec has erased, weakened or copied are reported as unsure."""

import numpy as np
import pytest

from markleak.core.survival import MatchedFilters, without_echoes
from markleak.core.verdict import DECISIVE

COUNTS = (64, 64)


def filters(unmarked, survival, p_one=0.5, noise=1.0):
    """Matched filters whose mark survives by `survival(flatness, rng)`, and the true symbols."""
    rng = np.random.default_rng(0)
    flatness = np.linspace(0, 1, np.prod(COUNTS))
    energy = 2 * 30**flatness
    symbols = np.where(rng.random(len(energy)) < p_one, 1, -1)
    position = unmarked + survival(flatness, rng) * (symbols - unmarked)
    field = energy * position + noise * np.sqrt(energy) * rng.standard_normal(len(energy))
    return MatchedFilters(COUNTS, field[:, None], energy[:, None], np.array([unmarked])), symbols


def whole(flatness, rng):
    return 1.0


def erased_where_flat(flatness, rng):
    return rng.random(len(flatness)) > flatness


def weakened(flatness, rng):
    return rng.random(len(flatness)) * 1.5 * (1 - flatness)


def errors(soft, symbols):
    """The real and the expected share of wrong bits."""
    return np.mean(np.sign(soft.ravel()) != symbols.ravel()), np.mean(1 - np.abs(soft)) / 2


@pytest.mark.parametrize("unmarked", [-1.0, 0.0], ids=["on-off", "antipodal"])
@pytest.mark.parametrize("survival", [erased_where_flat, weakened])
def test_the_expected_errors_follow_the_real_ones(unmarked, survival):
    found, symbols = filters(unmarked, survival)
    real, expected = errors(np.tanh(found.surviving_fields()), symbols)
    plain_real, plain_expected = errors(np.tanh(found.field), symbols)
    # A spread of sizes cannot always be told from more noise, which errs towards caution.
    assert 0.8 * real < expected < 1.5 * real
    assert real < plain_real + 0.01
    assert plain_expected < plain_real / 2


@pytest.mark.parametrize("unmarked", [-1.0, 0.0], ids=["on-off", "antipodal"])
def test_noise_beyond_the_model_s_is_allowed_for(unmarked):
    found, symbols = filters(unmarked, whole, noise=2.5)
    real, expected = errors(np.tanh(found.surviving_fields()), symbols)
    assert expected == pytest.approx(real, rel=0.25)
    assert found.erosion_log_odds() < 0


@pytest.mark.parametrize("unmarked", [-1.0, 0.0], ids=["on-off", "antipodal"])
def test_a_mark_whose_size_varies_shows_erosion_and_a_biased_message_does_not(unmarked):
    for p_one in (0.1, 0.5, 0.9):
        assert filters(unmarked, whole, p_one)[0].erosion_log_odds() < 0
    assert filters(unmarked, weakened)[0].erosion_log_odds() > DECISIVE


@pytest.mark.parametrize(("copied", "step"), [(0.0, 0), (0.5, 0), (0.9, 0), (0.5, 1)])
def test_bits_that_are_copies_of_the_frame_before_are_unsure(copied, step):
    rng = np.random.default_rng(1)
    truth = rng.choice([-1.0, 1.0], (4, *COUNTS, 1))
    seen = truth.copy()
    for number in range(1, len(seen)):
        before = np.roll(seen[number - 1], step, axis=1)
        seen[number] = np.where(rng.random(before.shape) < copied, before, seen[number])
    real, expected = errors(np.array(without_echoes(list(seen))), truth)
    assert real == pytest.approx(3 / 4 * copied / 2, abs=0.01)
    assert expected == pytest.approx(real, abs=0.01)
