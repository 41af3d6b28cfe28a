import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from marking_samples import estimate_of, recording
from skimage.metrics import peak_signal_noise_ratio

from markleak import InputError, MarkleakWarning, embed
from markleak.media import strips
from markleak.types import SCHEMES


@given(
    size=st.tuples(st.integers(9, 40), st.integers(9, 40)),
    block=st.tuples(st.integers(2, 9), st.integers(1, 9)),
    scheme=st.sampled_from(SCHEMES),
    dtype=st.sampled_from([np.uint8, np.int16, np.int64, np.float32, np.float64]),
)
def test_each_block_gains_its_bits_pattern_and_the_rest_is_untouched(size, block, scheme, dtype):
    host = np.random.default_rng(0).integers(80, 170, size).astype(dtype)
    marked, secret = embed(host, dwr=12, block=block, scheme=scheme, rng=1)

    expected, bits, (height, width) = host.astype(float), iter(secret.bits), block
    for top in range(0, size[0] - height + 1, height):
        for left in range(0, size[1] - width + 1, width):
            pattern = secret.key if next(bits) else secret.key_zero
            expected[top : top + height, left : left + width] += pattern
    assert next(bits, None) is None
    assert marked.dtype == dtype
    np.testing.assert_allclose(marked, expected, rtol=1e-6)


def test_each_scheme_has_its_own_pattern_for_zero(camera):
    secrets = {scheme: embed(camera[::4, ::4], scheme=scheme, rng=0)[1] for scheme in SCHEMES}
    assert not secrets["on-off"].key_zero.any()
    np.testing.assert_array_equal(secrets["antipodal"].key_zero, -secrets["antipodal"].key)
    two = secrets["two-pattern"]
    assert abs(np.corrcoef(two.key.ravel(), two.key_zero.ravel())[0, 1]) < 0.5
    assert secrets["constant"].bits.all()
    assert 0.4 < secrets["on-off"].bits.mean() < 0.6


@pytest.mark.parametrize("dwr", [-3, 20, 47.5])
def test_in_floating_point_the_dwr_is_the_one_asked_for(camera, dwr):
    _, secret = embed(camera / 255, dwr=dwr, rng=0)
    assert 10 * np.log10(np.var(camera / 255) / secret.key.var()) == pytest.approx(dwr)
    assert secret.dwr == pytest.approx(dwr)


@pytest.mark.parametrize("dwr", [10, 30, 43])
def test_on_whole_numbers_the_dwr_and_psnr_are_those_really_reached(camera, dwr):
    marked, secret = embed(camera, dwr=dwr, rng=0)
    np.testing.assert_array_equal(secret.key, np.rint(secret.key))
    assert secret.dwr == pytest.approx(10 * np.log10(camera.var() / secret.key.var()))
    assert secret.dwr != pytest.approx(dwr)
    assert secret.psnr == pytest.approx(peak_signal_noise_ratio(camera, marked))


def test_the_psnr_counts_clipping_and_every_colour(camera):
    host = np.stack([camera, np.full_like(camera, 255), camera // 2], axis=-1)[:203, :205]
    marked, secret = embed(host, dwr=15, rng=0)
    assert marked[..., 1].min() > 200, "samples clip, and do not wrap round"
    assert secret.psnr == pytest.approx(peak_signal_noise_ratio(host, marked))


def test_a_key_that_rounds_away_is_refused_with_a_dwr_that_works(camera):
    with pytest.raises(InputError, match=r"rounds away.*DWR of 43 dB or less"):
        embed(camera, dwr=60, rng=0)
    assert np.count_nonzero(embed(camera, dwr=43, rng=0)[1].key) > 12
    assert embed(camera / 1.0, dwr=60, rng=0)[1].key.all()


def test_a_key_that_nearly_rounds_away_gets_a_warning(camera):
    with pytest.warns(MarkleakWarning, match=r"leaves only \d+ of the key's 1024"):
        embed(camera, dwr=48.5, block=32, rng=0)


def test_working_in_strips_changes_nothing(camera, monkeypatch):
    whole, secret = embed(camera, rng=0)
    monkeypatch.setattr(strips, "_STRIP_SAMPLES", 50_000)
    in_strips, other = embed(camera, rng=0)
    np.testing.assert_array_equal(in_strips, whole)
    assert (other.dwr, other.psnr) == pytest.approx((secret.dwr, secret.psnr))


def test_a_key_is_reused_as_it_is_and_at_the_new_hosts_depth(camera):
    _, first = embed(camera, block=(4, 8), scheme="antipodal", rng=0)
    for key in (first, estimate_of(first)):
        _, second = embed(camera[:100] // 2, key=key, rng=1)
        np.testing.assert_array_equal(second.key, first.key)
        assert second.scheme == "antipodal"
    _, deep = embed(camera[:100].astype(np.uint16) * 257, key=first)
    np.testing.assert_array_equal(deep.key, 257 * first.key)
    with pytest.warns(MarkleakWarning, match="DWR that was given has no effect"):
        embed(camera[:100], key=first, dwr=20)


def test_given_bits_and_a_bare_array_as_key_are_used():
    key, bits = np.array([[1.0, -2], [3, 0]]), [1, 0]
    marked, _ = embed(np.zeros((2, 4)), key=key, bits=bits)
    np.testing.assert_array_equal(marked, [[1, -2, 0, 0], [3, 0, 0, 0]])


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"dwr": float("nan")}, "DWR must be"),
        ({"block": 200}, "block is larger than the file"),
        ({"block": 0}, "whole numbers from 1"),
        ({"scheme": "qim"}, "unknown scheme"),
        ({"channel": "red"}, "no channel 'red'"),
        ({"gain": "rms"}, "leave it out for pictures"),
        ({"bits": [0, 1]}, "256 whole blocks but 2 bits"),
        ({"bits": [2] * 256}, "only 0 and 1"),
        ({"bits": [1] * 256, "message": "a"}, "not both"),
        ({"scheme": "constant", "message": "a"}, "takes no message"),
        ({"key": np.arange(64.0)}, "wrong shape for image"),
        ({"key": np.eye(4), "block": 8}, r"shape \(4, 4\)"),
        ({"key": np.ones((8, 8))}, "key is flat"),
        ({"key": np.full((8, 8), np.nan)}, "NaN"),
        ({"key": np.eye(8) / 10}, "use a stronger key"),
        ({"key": np.eye(8), "scheme": "two-pattern"}, "needs a key_zero"),
    ],
)
def test_a_request_that_cannot_be_met_names_its_cause(camera, options, cause):
    with pytest.raises(InputError, match=cause):
        embed(camera[::4, ::4], **options)


def test_a_flat_host_is_refused():
    with pytest.raises(InputError, match="channel is flat"):
        embed(np.full((32, 32), 0.1))


@pytest.mark.parametrize(("made", "reused"), [("none", "rms"), ("peak", "none")])
def test_a_key_does_not_move_between_absolute_and_relative_units(made, reused):
    _, secret = embed(recording(8), gain=made, rng=0)
    with pytest.raises(InputError, match="loudness"):
        embed(recording(8), key=secret, gain=reused)
