"""The study and the attacks, each against a small scheme whose truth the test knows."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import fft, ndimage, signal

from markleak.auditing.attacker.attacks import ATTACKS, QUANTISER, WHOLE, WHOLE_SPECTRUM
from markleak.auditing.attacker.combs import explained, find_combs
from markleak.auditing.attacker.own import OwnMarks
from markleak.auditing.attacker.payloads import Exploit, grouped_signs, loadings
from markleak.auditing.attacker.stolen import Intercepted, NothingLearned
from markleak.auditing.attacker.study import Attacker, study_scheme
from markleak.auditing.parts import SampleFormat
from markleak.auditing.watermarker import SchemeCode, Watermarker

SIDE, BITS, KEY = 64, 8, 12345
GREY = SampleFormat("image", (SIDE, SIDE), 1, "|u1", (0, 255), 255.0)
COLOUR = SampleFormat("image", (128, 128), 3, "|u1", (0, 255), 255.0)
SOUND = SampleFormat("audio", (8192,), 1, "<i2", (-(2**15), 2**15 - 1), 65535.0, 8000)
BLOCKS = np.kron(np.arange(64).reshape(8, 8), np.ones((8, 8), int))


def hosts(format, count, seed):
    rng = np.random.default_rng(seed)
    if format.rate:
        noise = rng.normal(0, 300, (count, *format.shape)) * rng.uniform(0.5, 2, (count, 1))
        return [format.fitted(each) for each in signal.lfilter([1], [1, -0.9], noise)]
    coarse, fine, busy = rng.normal(size=(3, count, *format.shape, format.channels))
    coarse, busy = (ndimage.gaussian_filter(x, 6, axes=(1, 2)) for x in (coarse, busy))
    return [format.fitted(each) for each in 128 + 400 * coarse + np.exp(0.7 + 12 * busy) * fine]


def noise(key, shape=(SIDE, SIDE)):
    return np.random.default_rng(key).choice([-1.0, 1.0], shape)


def detail(picture):
    return np.sign(-ndimage.laplace(picture.astype(float)))


def spread(layout, chips=noise, mask=lambda host: 2):
    """Each sample adds its chip, with the sign of the bit that `layout(key)` gives it."""
    return SimpleNamespace(
        payload_bits=BITS,
        embed=lambda x, bits, key: x + mask(x) * chips(key) * (2 * bits - 1)[layout(key)],
        decode=lambda y, key: (
            np.bincount(layout(key).ravel(), (detail(y) * chips(key)).ravel()) > 0
        ),
    )


def in_order(key):
    return BLOCKS % BITS


def shuffled(key):
    return np.random.default_rng([key, 1]).permutation(64)[BLOCKS] % BITS


def texture(host):
    spread = ndimage.gaussian_filter(ndimage.laplace(host.astype(float)) ** 2, 3)
    return 1 + np.sqrt(spread) / 6


def overlapping():
    def carriers(key):
        return noise(key, (BITS, SIDE, SIDE))

    return SimpleNamespace(
        payload_bits=BITS,
        embed=lambda x, bits, key: x + np.tensordot(2 * bits - 1, carriers(key), 1),
        decode=lambda y, key: np.tensordot(carriers(key), detail(y)) > 0,
    )


def quantiser(step=12.0):
    def phases(picture, key):
        means = picture.reshape(8, 8, 8, 8).mean(axis=(1, 3)).ravel()
        return means / step - np.random.default_rng(key).random(64)

    def embed(x, bits, key):
        moves = (np.tile(bits, 8) / 2 - phases(x, key) + 0.5) % 1 - 0.5
        return x + step * moves[BLOCKS]

    def decode(y, key):
        return np.cos(2 * np.pi * phases(y, key)).reshape(8, BITS).sum(axis=0) < 0

    return SimpleNamespace(payload_bits=BITS, embed=embed, decode=decode)


def ring():
    inside = abs(np.hypot(fft.fftfreq(SIDE)[:, None], fft.rfftfreq(SIDE)) - 0.3) < 0.1

    def chips(key):
        return inside * noise(key, inside.shape)

    return SimpleNamespace(
        payload_bits=0,
        threshold=0.2,
        embed=lambda x, _, key: fft.irfft2(fft.rfft2(x) * np.exp(0.5 * chips(key))),
        detect=lambda y, key: np.corrcoef(np.log1p(abs(fft.rfft2(y)))[inside], chips(key)[inside])[
            0, 1
        ],
    )


def loud_chips():
    def embed(x, bits, key):
        blocks = x.reshape(BITS, -1).astype(float)
        gains = 0.1 * blocks.std(axis=1) * (2 * bits - 1)
        return (blocks + gains[:, None] * noise(key, blocks.shape)).ravel()

    def decode(y, key):
        chips = noise(key, (BITS, len(y) // BITS))
        return np.sum(np.diff(y.reshape(BITS, -1).astype(float)) * np.diff(chips), axis=1) > 0

    return SimpleNamespace(payload_bits=BITS, embed=embed, decode=decode)


def attacker_of(scheme, format=GREY):
    watermarker = Watermarker(SchemeCode.of(scheme, "test"), format)
    study = study_scheme(watermarker, hosts(format, 4, 0), np.random.default_rng(0))
    return Attacker(watermarker, study)


def exploit_of(attacker, attack, knowledge, count, key=KEY):
    scheme = attacker.scheme
    payloads = scheme.draw_payloads(count, np.random.default_rng(1))
    if knowledge == "same payload":
        payloads[:] = payloads[0]
    pairs = zip(hosts(scheme.format, count, 1), payloads, strict=True)
    files = [scheme.embed(*pair, key) for pair in pairs]
    seen = Intercepted(files, knowledge, payloads if knowledge == "known payloads" else None)
    return Exploit(ATTACKS[attack](attacker, seen), seen, scheme.payload_bits)


def forged_share(attacker, exploit):
    """The share of right bits in new payloads on new hosts."""
    scheme, right = attacker.scheme, []
    payloads = scheme.draw_payloads(8, np.random.default_rng(2))
    for host, payload in zip(hosts(scheme.format, 8, 2), payloads, strict=True):
        forged = scheme.format.fitted(scheme.format.real(host) + exploit.forge(host, payload))
        right.append(scheme.read(forged, KEY, host) == payload)
    return np.mean(right)


FORGEABLE = {
    "public layout": (lambda: spread(in_order), GREY, WHOLE, 2),
    "masked": (lambda: spread(in_order, mask=texture), GREY, WHOLE, 2),
    "secret layout": (lambda: spread(shuffled), GREY, WHOLE, 12),
    "overlapping": (overlapping, GREY, WHOLE, 12),
    "dithered quantiser": (quantiser, GREY, QUANTISER, 1),
    "sound": (loud_chips, SOUND, WHOLE, 4),
}


@pytest.fixture(scope="module")
def attackers():
    return {name: attacker_of(make(), format) for name, (make, format, *_) in FORGEABLE.items()}


@pytest.mark.parametrize("name", FORGEABLE)
def test_known_payloads_allow_a_forgery_under_their_own_key_alone(attackers, name):
    attacker, (*_, attack, files) = attackers[name], FORGEABLE[name]
    assert forged_share(attacker, exploit_of(attacker, attack, "known payloads", files)) > 0.9
    control = exploit_of(attacker, attack, "known payloads", files, key=KEY + 1)
    assert forged_share(attacker, control) < 0.75


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("public layout", ("pattern", False, True, None)),
        ("masked", ("pattern", True, True, None)),
        ("secret layout", ("pattern", False, False, None)),
        ("overlapping", ("pattern", False, False, None)),
        ("dithered quantiser", ("quantiser", False, True, (8, 8))),
        ("sound", ("pattern", True, True, None)),
    ],
)
def test_the_study_describes_the_scheme(attackers, name, expected):
    profile = attackers[name].study.profile
    assert (profile.family, profile.masked, profile.public_layout, profile.block) == expected
    assert (profile.keyed, profile.linear) == (True, True)


def test_the_study_finds_the_layout_the_mask_and_the_step(attackers):
    assert np.array_equal(attackers["public layout"].study.structure.layout, in_order(0))
    (host,) = hosts(GREY, 1, 3)
    assert np.corrcoef(attackers["masked"].gain(host).ravel(), texture(host).ravel())[0, 1] > 0.9
    profile = attackers["dithered quantiser"].study.profile
    # The orthonormal DCT's first coefficient is eight times the mean.
    assert (profile.feature, profile.step) == ("mean", pytest.approx(8 * 12, rel=0.01))


def test_the_lowest_bit_is_a_quantiser_with_a_step_of_two():
    def pad(key):
        return noise(key) > 0

    lowest = SimpleNamespace(
        payload_bits=BITS,
        embed=lambda x, bits, key: x // 2 * 2 + (bits[in_order(key)] ^ pad(key)),
        decode=lambda y, key: (y % 2 ^ pad(key))[0, ::8],
    )
    attacker = attacker_of(lowest)
    assert attacker.study.profile.step == pytest.approx(2, rel=0.001)
    assert forged_share(attacker, exploit_of(attacker, QUANTISER, "known payloads", 1)) == 1


def test_shadows_that_a_mark_clips_to_black_make_no_comb():
    def embed(x, bits, key):
        return x + 3 * ndimage.gaussian_filter(noise([key, int(x.sum())]), 8) / 0.035

    pictures = hosts(GREY, 4, 0)
    pictures[0][:16] = 1
    scheme = SimpleNamespace(payload_bits=BITS, embed=embed, decode=lambda y, key: None)
    watermarker = Watermarker(SchemeCode.of(scheme, "test"), GREY)
    combs = find_combs(OwnMarks.drawn(watermarker, pictures, np.random.default_rng(0)))
    assert explained(combs) < 0.05


def test_a_quantiser_of_the_log_norm_is_found_among_loud_and_quiet_frames():
    def embed(x, bits, key):
        frames = x.reshape(64, -1).astype(float)
        steps = np.log(np.linalg.norm(frames, axis=1)) / 0.1 - np.resize(bits, 64) / 2
        return (frames * np.exp(0.1 * (np.rint(steps) - steps))[:, None]).ravel()

    swell = np.exp(2 * np.sin(np.arange(8192) / 700) - 1)
    sounds = [SOUND.fitted(np.roll(swell, 999 * n) * x) for n, x in enumerate(hosts(SOUND, 4, 0))]
    scheme = SimpleNamespace(payload_bits=BITS, embed=embed, decode=lambda y, key: None)
    watermarker = Watermarker(SchemeCode.of(scheme, "test"), SOUND)
    (comb,) = find_combs(OwnMarks.drawn(watermarker, sounds, np.random.default_rng(0)))
    assert (comb.kind, comb.block, comb.step) == ("log norm", (128,), pytest.approx(0.1, rel=0.01))


@pytest.mark.parametrize(("fixed", "family"), [(True, "spectrum"), (False, "host-dependent")])
def test_a_faint_echo_under_noise_is_a_pattern_in_the_spectrum_if_its_delay_is_fixed(fixed, family):
    def embed(x, bits, key):
        own = np.random.default_rng([key, abs(int(x.sum()))])
        return (
            x + 0.08 * np.roll(x, 40 if fixed else own.integers(20, 400)) + own.normal(0, 40, 8192)
        )

    scheme = SimpleNamespace(payload_bits=0, embed=embed, detect=lambda y, key: 0)
    profile = attacker_of(scheme, SOUND).study.profile
    assert (profile.family, profile.in_spectrum < 0.1) == (family, True)


def test_the_study_finds_a_tile_its_channel_and_its_band():
    def embed(x, bits, key):
        tile = ndimage.gaussian_filter(noise(key, (16, 16)), 1, mode="wrap")
        signs = np.kron(np.resize(2 * bits - 1, (8, 8)), np.ones((16, 16)))
        return x + (12 * np.tile(tile, (8, 8)) * signs)[..., None] * [1.402, -0.714, 0]

    scheme = SimpleNamespace(payload_bits=16, embed=embed, decode=lambda y, key: None)
    profile = attacker_of(scheme, COLOUR).study.profile
    assert (profile.block, profile.channel, profile.guesses) == ((16, 16), "cr", 0)
    assert profile.band[1] < 0.35


@pytest.mark.parametrize(("keys", "keyed"), [(1, False), (5, True), (2**31, True)])
def test_a_guessed_key_works_as_often_as_the_keys_are_few(keys, keyed):
    profile = attacker_of(spread(in_order, lambda key: noise(key % keys))).study.profile
    assert profile.keyed is keyed
    if profile.key_matters:
        assert profile.guesses_read / profile.guesses == pytest.approx(1 / keys, abs=0.15)


def test_a_key_that_the_decoder_does_not_need_is_no_key():
    plain = spread(in_order, lambda key: noise(0))
    dithered = SimpleNamespace(
        payload_bits=BITS,
        embed=lambda x, bits, key: plain.embed(x, bits, key) + noise(key),
        decode=plain.decode,
    )
    profile = attacker_of(dithered).study.profile
    assert (profile.key_matters, profile.guesses_read, profile.keyed) == (True, 24, False)


def test_a_key_that_only_masks_the_payload_is_seen_through():
    plain = spread(in_order, lambda key: noise(0))

    def pad(key):
        return noise(key, BITS) > 0

    masked = SimpleNamespace(
        payload_bits=BITS,
        embed=lambda x, bits, key: plain.embed(x, bits ^ pad(key), key),
        decode=lambda y, key: plain.decode(y, key) ^ pad(key),
    )
    attacker = attacker_of(masked)
    assert (attacker.study.profile.keyed, attacker.study.profile.scrambles) == (True, True)
    assert forged_share(attacker, exploit_of(attacker, "own key", "known payloads", 10)) > 0.95


def test_a_ring_is_copied_in_the_spectrum():
    attacker = attacker_of(ring())
    assert attacker.study.profile.family == "spectrum"
    (host,) = hosts(GREY, 1, 2)

    def score(key):
        exploit = exploit_of(attacker, WHOLE_SPECTRUM, "same payload", 4, key)
        return attacker.scheme.read(GREY.fitted(GREY.real(host) + exploit.copy(host)), KEY, host)

    assert score(KEY) > 0.3 > 0.15 > score(KEY + 1)


def test_unknown_payloads_are_read_up_to_sign_where_the_layout_is_public(attackers):
    attacker = attackers["public layout"]
    scheme, exploit = attacker.scheme, exploit_of(attacker, WHOLE, "unknown payloads", 6)
    payloads = scheme.draw_payloads(8, np.random.default_rng(2))
    pairs = zip(hosts(GREY, 8, 2), payloads, strict=True)
    told = np.array([exploit.read(scheme.embed(*pair, KEY)) for pair in pairs])
    assert np.ptp(told ^ payloads, axis=0).max() == 0
    with pytest.raises(NothingLearned, match="too few files for 8 carriers"):
        exploit_of(attackers["overlapping"], WHOLE, "unknown payloads", 6)


@pytest.mark.parametrize("seed", range(3))
def test_symbols_are_traced_to_their_bits(seed):
    rng = np.random.default_rng(seed)
    signs, source, flips = rng.choice([-1.0, 1.0], (24, 6)), np.arange(70) % 7, noise(seed, 70)
    symbols = np.hstack([np.ones((24, 1)), signs])[:, source] * flips
    noisy = 0.8 * symbols * rng.choice([-1, 1], symbols.shape, p=[0.05, 0.95])
    assert np.array_equal(loadings(noisy, signs, None).round(), np.eye(7)[:, source] * flips)
    # With the payloads unknown, each true bit is some guessed bit or its inverse.
    assert np.array_equal(abs(grouped_signs(noisy, 6, None).T @ signs).max(axis=0), [24] * 6)
