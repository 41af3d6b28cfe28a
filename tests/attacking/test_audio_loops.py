"""Bits that belong to the sound are no message, and a mark on such sound still is."""

import numpy as np
import pytest
from audio_samples import music, pcm

import markleak
from markleak.search.audio.loops import held_out_errors, is_foretold

STEP, STEPS = 1000, 60
TOLD = {"block": STEP, "offset": 0}


def draws(count, seed=0):
    return np.random.default_rng(seed).integers(0, 2, count)


def notes():
    """A synthesizer plays one of four notes at random."""
    cycles = 10 + 3 * draws(STEPS) + 2 * draws(STEPS, seed=1)
    return pcm(0.3 * np.sin(2 * np.pi * np.outer(cycles, np.arange(STEP) / STEP)).ravel())


def cymbal():
    """A quiet stroke, played at random under other sound, rings on for three steps."""
    ring = np.random.default_rng(1).standard_normal(3 * STEP) * np.exp(-np.arange(3 * STEP) / 1500)
    steps = np.outer(draws(STEPS), ring)
    played = sum(np.roll(steps[:, k * STEP : (k + 1) * STEP], k, axis=0) for k in range(3))
    return music(STEP * STEPS) + 0.003 * played.ravel()


def bar():
    """Twenty steps, of which some hold a burst of hiss, are played three times."""
    bursts = np.outer(draws(20), 0.003 * np.random.default_rng(1).standard_normal(STEP))
    return np.tile(music(20 * STEP) + bursts.ravel(), 3)


@pytest.mark.parametrize("make", [notes, cymbal, bar])
def test_bits_that_follow_the_sound_are_a_loop(make):
    estimate = markleak.attack(make(), **TOLD)
    assert (estimate.verdict, estimate.cause) == ("pattern", "loop")


def test_a_plain_loop_is_named_and_a_constant_mark_is_not():
    assert markleak.attack(np.tile(music(STEP), 12), **TOLD).cause == "loop"
    marked, _ = markleak.embed(music(12 * STEP), block=STEP, scheme="constant", dwr=15, rng=0)
    estimate = markleak.attack(marked, **TOLD)
    assert (estimate.verdict, estimate.cause) == ("pattern", None)


@pytest.mark.parametrize(
    ("host", "bits"),
    [
        pytest.param(np.tile(music(20 * STEP), 3), draws(STEPS), id="the host repeats"),
        pytest.param(music(STEPS * STEP), np.tile(draws(20), 3), id="the message repeats"),
        pytest.param(np.tile(music(15 * STEP), 4), np.tile(draws(20), 3), id="both, out of step"),
        pytest.param(
            music(STEPS * STEP),
            np.repeat(np.arange(STEPS) % 2, 2 + 2 * draws(STEPS))[:STEPS],
            id="bits in runs",
        ),
    ],
)
def test_a_mark_is_kept_whatever_repeats(host, bits):
    marked, secret = markleak.embed(host, block=STEP, bits=bits, dwr=25, rng=0)
    estimate = markleak.attack(marked, **TOLD)
    assert (estimate.verdict, estimate.cause) == ("message", None)
    assert markleak.score(estimate, secret).bit_error_rate == 0


def test_held_out_errors_are_those_of_refitting_without_each_value():
    rng = np.random.default_rng(0)
    features, given, values = (rng.standard_normal(shape) for shape in ((12, 5), (12, 2), 12))
    design, penalty = np.c_[features, given], np.diag([1.0] * 5 + [0.0] * 2)
    errors = held_out_errors(values, features @ features.T, given)
    for left_out, error in enumerate(errors):
        rest, seen = np.delete(design, left_out, axis=0), np.delete(values, left_out)
        weights = np.linalg.solve(rest.T @ rest + penalty, rest.T @ seen)
        assert error == pytest.approx(values[left_out] - design[left_out] @ weights)


@pytest.mark.parametrize("count", [12, 24, 60])
def test_independent_bits_are_seldom_foretold(count):
    rng, given = np.random.default_rng(0), np.ones((count, 1))
    kinds = np.eye(4)[np.arange(count) % 4]
    kernel = 4 * kinds @ kinds.T
    signs = rng.choice([-1.0, 1.0], (300, count))
    assert np.mean([is_foretold(each, kernel, given) for each in signs]) < 0.01
    assert is_foretold(kinds @ [1, -1, -1, 1], kernel, given)
