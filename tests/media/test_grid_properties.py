from itertools import product

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from markleak.grid import Grid

axes = st.tuples(st.integers(1, 40), st.integers(1, 9), st.integers(0, 12))


@settings(max_examples=150)
@given(st.lists(axes, min_size=1, max_size=2), st.sampled_from([(), (1,), (3,)]))
def test_split_cuts_every_whole_block_in_order_and_join_puts_them_back(sizes, channels):
    shape, block, offset = zip(*sizes, strict=True)
    samples = np.arange(np.prod(shape + channels)).reshape(shape + channels)
    corners = product(*(range(start, length - side + 1, side) for length, side, start in sizes))
    places = [
        tuple(slice(at, at + side) for at, side in zip(corner, block, strict=True))
        for corner in corners
    ]
    grid = Grid(block, offset)

    blocks = grid.split(samples)
    assert blocks.shape == (len(places), *block, *channels)
    restored, expected = np.full_like(samples, -1), np.full_like(samples, -1)
    for cut, place in zip(blocks, places, strict=True):
        np.testing.assert_array_equal(cut, samples[place])
        expected[place] = samples[place]
    restored[grid.covered(shape)] = grid.join(blocks, shape)
    np.testing.assert_array_equal(restored, expected)
