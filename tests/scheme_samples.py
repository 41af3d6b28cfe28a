"""Small watermarkers, and hosts for them."""

from types import SimpleNamespace

import numpy as np
from image_samples import eight_bit, landscape


def pictures(count, side=32):
    """Unrelated grey pictures, which are smooth and well within their range."""
    return [eight_bit(64 + landscape(n, (side, side), 1.0) / 2) for n in range(count)]


def chips(shape, key, bits):
    """A sign for each sample, and the bit that it carries."""
    signs = np.random.default_rng(key).choice([-1, 1], shape)
    return signs, np.arange(signs.size).reshape(shape) % bits


def embed(host, payload, key, strength=3):
    signs, bit = chips(host.shape, key, len(payload))
    return host + strength * signs * (2 * payload[bit] - 1)


def decode(marked, key, bits=4):
    signs, bit = chips(marked.shape, key, bits)
    detail = marked - (np.roll(marked, 1, 0) / 2 + np.roll(marked, -1, 0) / 2)
    return np.bincount(bit.ravel(), (np.sign(detail) * signs).ravel()) > 0


def scheme(**changes):
    """Four bits of spread spectrum, with any of its attributes replaced."""
    return SimpleNamespace(**{"payload_bits": 4, "embed": embed, "decode": decode} | changes)
