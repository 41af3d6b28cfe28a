"""Marks whose strength follows the picture, and marks that must not be taken for such."""

import numpy as np
import pytest
from image_samples import after_jpeg, colour_photograph, eight_bit, landscape, photograph
from scipy import ndimage

import markleak
from markleak.attacking.frames import InputFile, sample_units, tile_of
from markleak.core.model import AttackOptions
from markleak.grid import Grid
from markleak.masks import mask_gains
from markleak.media.ndarrays import open_array
from markleak.search.image.grids import fit_grid
from markleak.search.image.masks import with_mask

GRID = Grid.at_origin((8, 8))


def deviation(host, side):
    mean, square = (ndimage.uniform_filter(each, side) for each in (host, host**2))
    return np.sqrt(np.maximum(square - mean**2, 0))


# None of these is the formula of `embed`.
FORMULAS = {
    "clipped": lambda host: deviation(host, 5).clip(2, 12),
    "laplacian": lambda host: 4 + ndimage.gaussian_filter(np.abs(ndimage.laplace(host)), 2),
    "level": lambda host: np.sqrt(10 + ndimage.uniform_filter(host, 5)),
    "absent where flat": lambda host: deviation(host, 7),
}


def masked(formula, psnr=44):
    """A photograph with an antipodal 8×8 key under a mask; the key; and the gain."""
    host, rng = photograph(288).astype(float), np.random.default_rng(0)
    key, gain = 255 * 10 ** (-psnr / 20) * rng.standard_normal((8, 8)), FORMULAS[formula](host)
    gain /= np.sqrt(np.mean(gain**2))
    return eight_bit(host + gain * np.kron(rng.choice([-1, 1], (36, 36)), key)), key, gain


def cosine(a, b):
    return abs(np.sum(a * b)) / (np.linalg.norm(a) * np.linalg.norm(b))


@pytest.mark.parametrize("formula", FORMULAS)
def test_the_key_and_the_gain_are_learned_under_an_unknown_mask(formula):
    marked, key, gain = masked(formula)
    estimate = markleak.attack(marked)
    assert (estimate.verdict, estimate.scheme, estimate.gain) == ("message", "antipodal", "texture")
    assert estimate.carriers.shape == (1, 8, 8)
    assert cosine(estimate.key, key) > 0.98
    assert np.corrcoef(mask_gains(photograph(288), estimate.mask).flat, gain.flat)[0, 1] > 0.85
    # Only gain times key has a size, so the error is taken at equal norm.
    error = np.sqrt(2 - 2 * cosine(estimate.key, key)) * np.linalg.norm(estimate.key)
    assert 0.5 < error / np.linalg.norm(estimate.key_sd) < 1.5


def test_a_smooth_area_does_not_pass_its_rounding_on_to_the_key(monkeypatch):
    marked, key, _ = masked("clipped")
    with_care = 1 - cosine(markleak.attack(marked, block=8).key, key)
    monkeypatch.setattr("markleak.hosts.image.gained._SHARED_ROUNDING", 0.0)
    assert with_care < 0.7 * (1 - cosine(markleak.attack(marked, block=8).key, key))


@pytest.mark.parametrize(
    ("host", "scheme"), [(photograph(256), "on-off"), (colour_photograph(224), "antipodal")]
)
def test_an_estimate_reads_and_removes_a_masked_mark(host, scheme):
    marked, secret = markleak.embed(host, dwr=26, gain="texture", scheme=scheme, rng=0)
    estimate = markleak.attack(marked)
    assert (estimate.scheme, estimate.gain) == (scheme, "texture")
    assert markleak.score(estimate, secret).key_correlation > 0.99
    other, truth = markleak.embed(host[::-1], key=secret, rng=1)
    errors = np.mean(markleak.decode(other, estimate) != truth.bits)
    assert min(errors, 1 - errors if scheme == "antipodal" else 1) < 0.03
    before, after = (
        np.mean((each - host[::-1].astype(float)) ** 2)
        for each in (other, markleak.remove(other, estimate))
    )
    assert after < before / 8


def test_on_off_carriers_are_counted_under_a_mask():
    marked, secret = markleak.embed(photograph(288), dwr=24, carriers=3, gain="texture", rng=0)
    estimate = markleak.attack(marked, block=8)
    assert (len(estimate.carriers), estimate.scheme, estimate.gain) == (3, "on-off", "texture")
    assert markleak.score(estimate, secret).key_correlation > 0.97


def plain_fit(marked, *symbols):
    """A fit without a mask, from each carrier's symbols."""
    frame = next(InputFile(0, open_array(marked, "it"), None).frames())
    tile = tile_of(frame, "luma", sample_units([frame], 255), (0, 0))
    return fit_grid([tile], GRID, AttackOptions(), 0.0, [np.stack(symbols, 1, dtype=np.float32)])


def test_a_carrier_that_only_stood_in_for_the_mask_is_dropped():
    marked, key, gain = masked("clipped")
    signs = np.sign(GRID.rows(marked - photograph(288).astype(float)) @ key.ravel())
    strong = np.sign(GRID.rows(gain).mean(axis=1) - np.median(gain))
    plain = plain_fit(marked, signs, signs * strong)
    assert cosine(*plain.fit.mark.carriers[0]) > 0.8
    (carrier,) = with_mask(plain).fit.mark.carriers[0]
    assert cosine(carrier, key.ravel()) > 0.98


@pytest.mark.parametrize(("size", "follows", "count"), [(0.5, True, 1), (0.25, False, 2)])
def test_a_second_carrier_is_kept_for_its_own_bits_and_not_for_its_size(size, follows, count):
    host, rng = photograph(288).astype(float), np.random.default_rng(0)
    gain, keys = FORMULAS["clipped"](host), rng.standard_normal((2, 8, 8))
    first, second = rng.choice([-1, 1], (2, 36 * 36))
    if follows:
        # As rounding does, this gives the one carrier another shape where the gain is small.
        gains = GRID.rows(gain).mean(axis=1)
        second = first * np.where(gains > np.median(gains), 1, -1)
    blocks = np.tensordot(np.stack([first, size * second], axis=1), keys, 1)
    marked = eight_bit(host + gain * GRID.join(blocks, host.shape))
    mark = with_mask(plain_fit(marked, first, second)).fit.mark
    assert mark.mask is not None
    assert mark.carriers.shape == (1, count, 64)


@pytest.mark.parametrize(
    "options",
    [
        {"scheme": "on-off"},
        {"scheme": "constant"},
        {"scheme": "antipodal", "defence": "improved"},
        {"scheme": "antipodal", "defence": "natural"},
    ],
)
def test_a_mark_without_a_mask_is_given_none(options):
    strength = {} if options.get("defence") == "natural" else {"dwr": 28}
    marked, _ = markleak.embed(photograph(256), rng=0, **strength, **options)
    estimate = markleak.attack(marked, block=8)
    assert estimate.verdict != "none"
    assert (estimate.gain, estimate.mask.size) == ("none", 0)


def test_a_mask_that_turns_out_flat_is_dropped(monkeypatch):
    monkeypatch.setattr("markleak.search.image.masks._gain_varies", lambda found: True)
    marked, secret = markleak.embed(photograph(), dwr=24, scheme="antipodal", rng=0)
    estimate = markleak.attack(marked, block=8)
    assert (estimate.verdict, estimate.gain) == ("message", "none")
    assert markleak.score(estimate, secret).key_correlation > 0.99


@pytest.mark.filterwarnings("ignore:.*compressed with loss")
def test_what_a_jpeg_erased_is_not_put_down_to_a_mask():
    marked, _ = markleak.embed(photograph(), dwr=24, rng=0)
    estimate = markleak.attack(after_jpeg(marked, 80), block=8, carriers=1)
    assert (estimate.verdict, estimate.gain) == ("message", "none")


@pytest.mark.parametrize("gain", ["auto", "texture"])
@pytest.mark.parametrize("host", [photograph(256), eight_bit(landscape(0, (192, 192)))])
def test_a_mask_finds_no_mark_in_an_unmarked_picture(host, gain):
    assert markleak.attack(host, gain=gain).verdict == "none"
