"""A worked embedder for `markleak audit`: a ±1 key in the middle frequencies of each 8×8 block.

    markleak audit photograph.png -o audit \\
        --embedder examples/dct_embedder.py:embed --decoder examples/dct_embedder.py:decode

It uses nothing from markleak. docs/embedders.md has the contract.
"""

import numpy as np
from scipy.fft import dctn, idctn

SIDE = 8
FREQUENCY = np.add.outer(np.arange(SIDE), np.arange(SIDE))
MIDDLE_BAND = (FREQUENCY >= 4) & (FREQUENCY <= 9)


def embed(host, bits, dwr, seed):
    """Add the key to each block whose bit is 1, and subtract it from the others."""
    pattern = idctn(chips(seed), norm="ortho")
    pattern *= grey(host).std() / pattern.std() * 10 ** (-dwr / 20)
    rows, columns = host.shape[0] // SIDE, host.shape[1] // SIDE
    mark = np.kron(2 * bits.reshape(rows, columns) - 1, pattern)
    marked = host.astype(float)
    marked[: rows * SIDE, : columns * SIDE] += mark if host.ndim == 2 else mark[..., None]
    return marked


def decode(marked, dwr, seed):
    """Read each bit from the sign of its block's correlation with the key."""
    rows, columns = marked.shape[0] // SIDE, marked.shape[1] // SIDE
    blocks = grey(marked)[: rows * SIDE, : columns * SIDE].reshape(rows, SIDE, columns, SIDE)
    coefficients = dctn(blocks.swapaxes(1, 2), axes=(2, 3), norm="ortho")
    return (coefficients * chips(seed)).sum(axis=(2, 3)) > 0


def chips(seed):
    """The secret: a sign for each coefficient of the middle band."""
    return np.random.default_rng(seed).choice([-1.0, 1.0], (SIDE, SIDE)) * MIDDLE_BAND


def grey(picture):
    return picture.mean(axis=2) if picture.ndim == 3 else picture.astype(float)
