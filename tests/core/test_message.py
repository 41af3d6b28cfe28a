import numpy as np
import pytest

from markleak.core.message import KnownMessage
from markleak.core.model import AttackOptions
from markleak.errors import InputError

BITS = np.array([1, 0, 0, 1, 1, 1], np.uint8)


def message(widths=(1,), audio=False):
    return KnownMessage.of(AttackOptions(bits=BITS, bits_per_block=widths), audio=audio)


def test_the_number_of_blocks_decides_how_many_carriers_the_bits_are_for():
    either = message(widths=(1, 2))
    assert np.flatnonzero(either.fits(np.arange(10))).tolist() == [3, 6]
    assert either.table(3).tolist() == [[1, -1], [-1, 1], [1, 1]]
    assert either.table(6).tolist() == [[1], [-1], [-1], [1], [1], [1]]


def test_only_audio_may_leave_its_last_block_unmarked():
    sound = message(widths=(2,), audio=True)
    assert np.flatnonzero(sound.fits(np.arange(10))).tolist() == [3, 4]
    assert sound.table(4)[-1].tolist() == [0, 0]
    assert sound.table(4, range(2, 5)).tolist() == [[1, 1], [0, 0], [0, 0]]
    with pytest.raises(InputError, match="6 known bits do not fit the 4 tiles"):
        message(widths=(2,)).check(4, "tiles")
