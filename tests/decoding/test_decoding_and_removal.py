from dataclasses import replace

import numpy as np
import pytest
from image_samples import after_jpeg
from marking_samples import estimate_of, recording, squared_error, swapped
from PIL import Image, ImageDraw, ImageFont
from scipy.stats import norm

from markleak import InputError, MarkleakWarning, Secret, attack, decode, embed, remove, score
from markleak.api.decoding import read
from markleak.estimate import FileSpan
from markleak.grid import Grid
from markleak.media import strips
from markleak.types import SCHEMES


@pytest.fixture(scope="module")
def host(camera):
    """Kept from the ends of the range, so that removal can be exact."""
    return camera[::2, ::2] // 4 * 3 + 32


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_secret_reads_its_bits_and_restores_the_host(host, scheme):
    marked, secret = embed(host, dwr=18, scheme=scheme, rng=0)
    assert np.mean(decode(marked, secret) != secret.bits) < 0.03
    np.testing.assert_array_equal(remove(marked, secret), host, strict=True)


def test_a_secrets_own_bits_never_leak_into_decoding(camera):
    marked, secret = embed(camera, dwr=36, rng=0)
    bits = decode(marked, secret)
    assert 0.03 < np.mean(bits != secret.bits) < 0.4
    np.testing.assert_array_equal(bits, decode(marked, replace(secret, bits=1 - secret.bits)))


def test_the_decoder_is_as_good_as_theory_allows_on_a_gaussian_host():
    rng = np.random.default_rng(0)
    mixing = np.eye(16) + 0.5 * rng.standard_normal((16, 16)) / 4
    rows = rng.standard_normal((128 * 128, 16)) @ mixing.T
    host = rows.reshape(128, 128, 4, 4).swapaxes(1, 2).reshape(512, 512)
    marked, secret = embed(host, dwr=3, block=4, rng=1)

    centring = np.eye(16) - 1 / 16
    covariance, key = centring @ mixing @ mixing.T @ centring, centring @ secret.key.ravel()
    least = norm.sf(np.sqrt(key @ np.linalg.pinv(covariance, 1e-10) @ key) / 2)
    assert 0.01 < least < 0.2
    assert np.mean(decode(marked, secret) != secret.bits) == pytest.approx(least, rel=0.12)


@pytest.mark.parametrize("share", [0.01, 0.15, 0.95])
def test_the_threshold_holds_when_bits_are_unbalanced(host, share):
    bits = np.random.default_rng(0).random(1024) < share
    marked, secret = embed(host, dwr=18, bits=bits, rng=0)
    assert np.mean(decode(marked, secret) != bits) < 0.04


@pytest.mark.parametrize("scheme", ["on-off", "antipodal", "two-pattern"])
def test_after_jpeg_the_decoder_beats_fully_whitened_correlation(camera, tmp_path, scheme):
    marked, secret = embed(camera, dwr=26, scheme=scheme, rng=0)
    Image.fromarray(marked).save(tmp_path / "marked.jpg", quality=75)
    rows = Grid.at_origin((8, 8)).rows(np.array(Image.open(tmp_path / "marked.jpg"), float))
    scores = rows @ np.linalg.solve(np.cov(rows.T), (secret.key - secret.key_zero).ravel())
    textbook = np.mean((scores > scores.mean()) != secret.bits)
    assert np.mean(decode(tmp_path / "marked.jpg", secret) != secret.bits) < 0.8 * textbook


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("paper", "ink", "leading"), [(30, 220, 13), (255, 0, 17), (0, 255, 13)])
def test_a_screenshot_of_text_is_read(paper, ink, leading, seed):
    rng, page = np.random.default_rng(0), Image.new("L", (384, 384), paper)
    for top in range(2, 384, leading):
        line = "".join(rng.choice(list("abcdefghilmnorstu    "), 70))
        ImageDraw.Draw(page).text((3, top), line, ink, ImageFont.load_default(13))
    marked, secret = embed(np.array(page), message="Owner 12", rng=seed)
    found = read(marked, secret)
    assert np.mean(found.bits != secret.bits) < 0.03
    assert found.message == "Owner 12"


@pytest.mark.filterwarnings("ignore:.*compressed with loss")
@pytest.mark.parametrize(("dwr", "quality"), [(30, None), (36, None), (25, 75)])
def test_the_key_holder_reads_as_well_as_an_attacker(camera, dwr, quality):
    host, errors = camera[128:384, 128:384] if quality else camera, []
    # On one mark, the two differ by a twentieth either way with how their filters fall.
    for seed in range(3):
        marked, secret = embed(host, dwr=dwr, rng=seed)
        marked = after_jpeg(marked, quality) if quality else marked
        blind = score(attack(marked), secret).bit_error_rate
        errors.append((np.mean(decode(marked, secret) != secret.bits), blind))
    holder, blind = np.mean(errors, axis=0)
    assert 0.01 < holder < 1.05 * blind < 0.3


@pytest.mark.parametrize("scheme", ["on-off", "antipodal", "constant"])
def test_a_white_page_is_read_from_the_half_of_the_key_that_fits(scheme):
    key = np.rint(3 * np.random.default_rng(0).standard_normal((8, 8)))
    marked, secret = embed(np.full((256, 256), 255, np.uint8), key=key, scheme=scheme, rng=0)
    np.testing.assert_array_equal(decode(marked, secret), secret.bits)
    assert read(marked, secret).mark_found
    assert not read(np.full_like(marked, 255), secret).mark_found


@pytest.mark.filterwarnings("ignore::markleak.MarkleakWarning")
@pytest.mark.parametrize("scheme", ["on-off", "antipodal", "constant"])
@pytest.mark.parametrize(("block", "rows"), [((1, 16), 3), ((16, 1), 64), ((2, 2), 64)])
def test_small_blocks_are_read_up_to_the_border(camera, block, rows, scheme):
    host = camera[:rows, :256] + np.random.default_rng(0).normal(0, 1, (rows, 256))
    key = 6 * np.random.default_rng(1).standard_normal(block)
    marked, secret = embed(host, key=key - key.mean(), scheme=scheme, rng=0)
    found = read(marked, secret)
    wrong = (found.bits != secret.bits).reshape(secret.counts[1:])
    assert max(wrong[0].mean(), wrong[:, [0, -1]].mean()) < 0.1
    assert (found.mark_found, read(host, secret).mark_found) == (True, False)


def test_saturated_blocks_are_read_and_restored(camera):
    host = np.minimum(camera[::2, ::2] * 1.6, 255).astype(np.uint8)
    assert np.mean(host == 255) > 0.3
    marked, secret = embed(host, dwr=26, rng=0)
    saturated = (Grid.at_origin((8, 8)).rows(host) == 255).all(axis=1)
    np.testing.assert_array_equal(decode(marked, secret)[saturated], secret.bits[saturated])
    assert squared_error(remove(marked, secret), host) < 0.05 * squared_error(marked, host)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_mark_is_found_only_where_it_is(host, scheme):
    marked, secret = embed(host, scheme=scheme, rng=0)
    assert read(marked, secret).mark_found
    assert read(embed(host.T, key=secret, rng=1)[0], secret).mark_found
    for other in (host, embed(host, scheme=scheme, rng=2)[0], np.full_like(host, 128)):
        assert not read(other, secret).mark_found


def test_what_a_removal_leaves_behind_is_not_called_a_mark(camera):
    marked, secret = embed(camera, dwr=24, rng=0)
    missed = secret.bits * (np.arange(4096) % 25 > 0)
    reading = read(remove(marked, replace(secret, bits=missed)), secret)
    assert reading.agreement.p_value < 1e-4
    assert not reading.mark_found


def test_removing_a_mark_that_is_not_there_warns(host):
    _, secret = embed(host, rng=0)
    with pytest.warns(MarkleakWarning, match="mark was not found"):
        remove(host, secret)


def test_a_key_per_block_is_followed_from_strip_to_strip(host, monkeypatch):
    marked, secret = embed(host, dwr=18, defence="key-per-block", rng=0)
    monkeypatch.setattr(strips, "_STRIP_SAMPLES", 20_000)
    np.testing.assert_array_equal(remove(marked, secret), host)


def test_another_message_under_the_same_key_is_decoded_before_removal(host, monkeypatch):
    monkeypatch.setattr(strips, "_STRIP_SAMPLES", 20_000)
    _, secret = embed(host, dwr=18, rng=0)
    marked, other = embed(host, key=secret, rng=1)
    for key in (secret, estimate_of(secret)):
        assert np.mean(decode(marked, key) != other.bits) < 0.04
        assert squared_error(remove(marked, key), host) < 0.1 * squared_error(marked, host)


@pytest.mark.parametrize("scheme", ["antipodal", "two-pattern"])
def test_an_estimate_with_its_labels_exchanged_still_removes_the_mark(host, scheme):
    marked, secret = embed(host, dwr=18, scheme=scheme, rng=0)
    estimate = estimate_of(secret, **swapped(estimate_of(secret)))
    np.testing.assert_array_equal(remove(marked, estimate), host)
    np.testing.assert_array_equal(decode(marked, estimate), 1 - secret.bits)


def test_a_doubtful_bit_loses_that_share_of_the_key(host):
    marked, secret = embed(host / 1.0, dwr=18, rng=0)
    probability = np.r_[0.25, secret.bits[1:]]
    restored = remove(marked, estimate_of(secret, bit_probability=probability))
    np.testing.assert_allclose((marked - restored)[:8, :8], 0.25 * secret.key)


def test_an_estimates_offset_is_followed(host):
    marked, secret = embed(host, dwr=18, rng=0)
    bits = secret.bits.reshape(32, 32)[1:, 1:].ravel()
    estimate = estimate_of(secret, offset=(5, 3), bit_probability=1.0 * bits, files=())
    restored = remove(marked[3:, 5:], estimate)
    np.testing.assert_array_equal(restored[5:, 3:], host[8:, 8:])
    np.testing.assert_array_equal(restored[:5], marked[3:8, 5:])


@pytest.mark.parametrize(
    "convert", [lambda x: x.astype(np.uint16) * 257, lambda x: x / 255, lambda x: x / 1.0]
)
def test_a_key_follows_the_file_to_another_depth(host, convert):
    marked, secret = embed(host, dwr=18, rng=0)
    np.testing.assert_array_equal(decode(convert(marked), secret), decode(marked, secret))
    np.testing.assert_allclose(remove(convert(marked), secret), convert(host))


def test_a_pooled_estimate_gives_each_file_its_own_bits(camera, tmp_path):
    first, secret = embed(host := camera[::2, ::2], dwr=33, rng=0)
    second, other = embed(host[:128], key=secret, rng=1)
    spans = (FileSpan("old/a.npy", secret.counts), FileSpan("old/b.npy", other.counts))
    pooled = 1.0 * np.r_[secret.bits, other.bits]
    estimate = estimate_of(secret, files=spans, bit_probability=pooled)
    for name, marked, truth in (("a.npy", first, secret), ("b.npy", second, other)):
        np.save(tmp_path / name, marked)
        np.testing.assert_array_equal(decode(tmp_path / name, estimate), truth.bits)
        assert (decode(marked, estimate) != truth.bits).any(), "a nameless array is decoded afresh"


def test_an_estimate_that_found_nothing_is_no_key(host):
    marked, secret = embed(host, rng=0)
    nothing = estimate_of(secret, verdict="none")
    with pytest.warns(MarkleakWarning, match="found no key"):
        assert not decode(marked, nothing).any()
    with pytest.warns(MarkleakWarning, match="found no key"):
        np.testing.assert_array_equal(remove(marked, nothing), marked)
    with pytest.raises(InputError, match="found no key"):
        embed(host, key=nothing)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_bare_key_and_bits_are_enough_for_each_scheme(host, scheme):
    marked, secret = embed(host, dwr=18, scheme=scheme, rng=0)
    key_zero = secret.key_zero if scheme == "two-pattern" else None
    own = Secret.from_arrays(secret.key, secret.bits, key_zero)
    np.testing.assert_array_equal(remove(marked, own), host)
    elsewhere, other = embed(host, key=secret, rng=1)
    np.testing.assert_array_equal(decode(elsewhere, own), decode(elsewhere, other))


def test_a_bare_key_is_fitted_to_the_embedders_strength_and_gain():
    host, rng = recording().reshape(-1, 512), np.random.default_rng(0)
    key, bits = rng.uniform(-0.5, 0.5, 512), rng.integers(0, 2, len(host) - 1)
    signs = np.r_[2 * bits - 1, 0]
    added = 0.03 * np.outer(signs * np.abs(host).max(axis=1), key)
    marked, host = np.rint(host + added).astype(np.int16).ravel(), host.ravel()

    with pytest.warns(MarkleakWarning, match=r"scaled by 0\.0[23]\d* times each block's peak"):
        reading = read(marked, Secret.from_arrays(key, bits))
    np.testing.assert_array_equal(reading.bits[:-1], bits)
    assert squared_error(remove(marked, reading.secret), host) < 0.1 * squared_error(marked, host)


@pytest.mark.parametrize("use", [decode, remove])
@pytest.mark.parametrize(
    ("key", "cause"),
    [
        (np.arange(64), "wrong shape for image"),
        (np.eye(300), "not one whole block"),
        (np.eye(7), "1296 blocks, but it comes with 1024 bits"),
        (np.zeros((8, 8)), "adds nothing"),
        (np.ones((8, 8, 3)), "no channel 'rgb'"),
    ],
)
def test_a_key_that_cannot_belong_to_the_file_is_refused(host, use, key, cause):
    marked, secret = embed(host, rng=0)
    with pytest.raises(InputError, match=cause):
        use(marked, Secret.from_arrays(key, secret.bits))
