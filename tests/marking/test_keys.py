import numpy as np
import pytest
from scipy import stats

from markleak import InputError, embed
from markleak.marking.keys import draw_key
from markleak.secret import block_keys


@pytest.mark.parametrize("distribution", ["white", "paper"])
def test_a_key_has_unit_variance_and_follows_its_seed(distribution):
    key = draw_key((8, 4), distribution, 1)
    assert key.shape == (8, 4)
    assert key.var() == pytest.approx(1)
    np.testing.assert_array_equal(key, draw_key((8, 4), distribution, 1))
    assert not np.allclose(key, draw_key((8, 4), distribution, 2))


def test_a_white_key_is_gaussian_and_uncorrelated():
    key = draw_key((4096,), "white", 0)
    assert stats.kstest(key, "norm").pvalue > 0.01
    assert abs(key[1:] @ key[:-1]) / key.size < 0.05


def test_the_papers_key_is_drawn_as_section_5_says():
    d, rng = 6, np.random.default_rng(0)

    def transcribed():
        first, second = stats.invwishart(d + 1, np.eye(d)).rvs(2, rng)
        key = rng.multivariate_normal(rng.multivariate_normal(np.zeros(d), first), second)
        return (key - key.mean()) / key.std()

    slow = np.array([transcribed() for _ in range(400)])
    fast = np.array([draw_key((d,), "paper", rng) for _ in range(400)])
    np.testing.assert_allclose(fast.mean(axis=1), 0, atol=1e-12)
    for position in (0, d - 1):
        assert stats.ks_2samp(np.abs(slow[:, position]), np.abs(fast[:, position])).pvalue > 0.01


def test_embedding_uses_the_chosen_distribution(camera):
    means = {
        name: abs(embed(camera[:64, :64] / 1.0, key_distribution=name, rng=0)[1].key.mean())
        for name in ("white", "paper")
    }
    assert means["paper"] < 1e-12 < means["white"]


def test_without_a_seed_no_two_keys_are_alike(camera):
    first, second = (embed(camera[::4, ::4])[1] for _ in range(2))
    assert not np.array_equal(first.key, second.key)
    assert not np.array_equal(first.bits, second.bits)


def test_block_keys_depend_on_the_secret_the_nonce_and_the_place_alone():
    secret = draw_key((8, 8), rng=0)
    keys = block_keys(secret, b"a", 0, 200)
    np.testing.assert_array_equal(keys[150:], block_keys(secret, b"a", 150, 50))
    assert stats.kstest(keys.ravel(), "norm").pvalue > 0.01
    for other in (block_keys(secret, b"b", 0, 200), block_keys(-secret, b"a", 0, 200), keys[::-1]):
        assert abs(np.mean(keys * other)) < 0.05


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: draw_key((1, 1)), "one sample"),
        (lambda: draw_key((8192,), "paper"), "up to 4096"),
        (lambda: draw_key((8,), "pink"), "unknown key distribution"),
        (lambda: draw_key((8,), rng=-1), "seed"),
    ],
)
def test_an_impossible_key_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
