"""Degenerate blocks give finite numbers, and unusable ones one clear error."""

import numpy as np
import pytest

from markleak import InputError, Prior, attack_blocks

pytestmark = pytest.mark.filterwarnings("ignore::markleak.MarkleakWarning")
RNG = np.random.default_rng(0)
X, W, B = RNG.standard_normal((200, 8)), RNG.standard_normal(8), RNG.random(200) < 0.5
METHODS = ["adaptive", "vb", "gibbs"]

DEGENERATE = {
    "zeros": (0 * X, "none"),
    "white": (np.full(X.shape, 255, np.uint8), "none"),
    "one block repeated": (0 * X + W, "pattern"),
    "levels only": (X[:, :1] + 0 * X, "none"),
    "rank one": (X[:, :1] * W, "none"),
    "repeated columns": (np.hstack([X, X]), "none"),
    "one column": (X[:, :1], "none"),
    "one odd block": (np.vstack([0 * X, W]), "none"),
    "a huge outlier": (np.vstack([X, 1e8 * W]), "none"),
    "fewest blocks": (X[:10], "none"),
    "tiny": (1e-150 * X, "none"),
    "huge": (1e90 * X, "none"),
    "a mark on a flat host": (100 + np.outer(B, W), "message"),
    "a mark with only rounding for a host": (X + np.outer(B, W) - X, "message"),
}


@pytest.mark.parametrize("name", DEGENERATE)
def test_degenerate_blocks_give_finite_numbers_and_a_true_verdict(name):
    blocks, verdict = DEGENERATE[name]
    paper = [
        {"method": method, "exact": exact} for method in METHODS[1:] for exact in (False, True)
    ]
    for options in ({}, *paper):
        estimate = attack_blocks(blocks, max_iter=30, draws=10, burn_in=10, rng=0, **options)
        for values in (estimate.key, estimate.key_sd, estimate.bit_probability, estimate.elbo):
            assert np.isfinite(values).all(), options
        assert estimate.verdict == verdict, options


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("bit", [0, 1])
def test_a_known_message_of_one_bit_throughout_is_no_message(method, bit):
    estimate = attack_blocks(X + bit * W, method=method, known_bits=0 * B + bit, draws=9, burn_in=0)
    assert np.isfinite(estimate.key).all()
    assert estimate.verdict == ("pattern" if bit else "none")


def spoilt(value):
    blocks = X.copy()
    blocks[3, 2] = value
    return blocks


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("blocks", "words"),
    [
        (spoilt(np.nan), "NaN or infinity"),
        (spoilt(-np.inf), "NaN or infinity"),
        (spoilt(1e200), "scale them down"),
        (X[:9], "too few blocks: 9 of 8"),
        (X[:0], "too few blocks"),
        (X[:, :0], "shape"),
        (X[0], "shape"),
        (X.reshape(-1, 4, 2), "one block of d samples in each row"),
        (np.zeros((2, 10**5)), "over the limit"),
        (X + 1j, "real numbers"),
        ("marked.png", "real numbers"),
        ([[1, 2], [3]], "regular array"),
    ],
    ids=range(12),
)
def test_unusable_blocks_are_refused(method, blocks, words):
    with pytest.raises(InputError, match=words):
        attack_blocks(blocks, method=method)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "em"}, "unknown method"),
        ({"scheme": "qim"}, "unknown scheme"),
        ({"scheme": "antipodal"}, "on-off marks only"),
        ({"method": "adaptive", "exact": True}, "vb or gibbs"),
        ({"dwr": np.nan}, "dwr"),
        ({"dwr": "30"}, "dwr"),
        ({"max_iter": 0}, "max_iter"),
        ({"tol": -1}, "tol"),
        ({"draws": 0}, "draws"),
        ({"burn_in": -1}, "burn_in"),
        ({"chains": 1.5}, "chains"),
        ({"method": "gibbs", "rng": -1}, "seed"),
        ({"known_bits": B[1:]}, "each of the 200 blocks"),
        ({"known_bits": 2 * B}, "only 0 and 1"),
        ({"known_host": X[1:]}, "known_host has shape"),
        ({"prior": {"ones": 1}}, "markleak.Prior"),
        ({"prior": Prior(key_mean=[1, 2])}, "key_mean has 2 values"),
        ({"prior": Prior(host_mean=np.nan)}, "NaN"),
        ({"prior": Prior(key_scale=-1)}, "positive definite"),
        ({"prior": Prior(host_scale=np.tri(8))}, "symmetric"),
        ({"prior": Prior(host_scale=np.eye(3))}, "8×8 matrix"),
        ({"prior": Prior(degrees_of_freedom=7)}, "above 7"),
    ],
)
def test_unusable_options_are_refused(options, words):
    with pytest.raises(InputError, match=words):
        attack_blocks(X, **{"method": "vb"} | options)


def test_a_prior_count_must_be_positive():
    with pytest.raises(InputError, match="ones must be a positive number"):
        Prior(ones=0)


@pytest.mark.parametrize("method", METHODS)
def test_the_callers_blocks_are_left_alone(method):
    blocks = np.asfortranarray(X + np.outer(B, 3 * W))
    blocks.flags.writeable = False
    assert attack_blocks(blocks, method=method, draws=9, burn_in=9, rng=0).verdict == "message"
