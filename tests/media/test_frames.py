import io

import numpy as np
import pytest
from media_samples import random_frame
from PIL import Image

from markleak.errors import InputError
from markleak.media import Frame, degrade, open_source, to_array


def frame_of(array):
    return next(open_source(array).frames())


def inks(*values):
    return Frame(tuple(np.array([[value]], np.uint8) for value in values), "cmyk", (0, 255))


@pytest.mark.parametrize("shape", [(9,), (4, 5), (4, 5, 1), (4, 5, 2), (4, 5, 3), (4, 5, 4)])
@pytest.mark.parametrize(
    "dtype", ["?", "u1", "i1", ">u2", "i2", "i4", "i8", "u8", "f2", ">f4", "f8"]
)
def test_an_array_comes_back_as_it_was(shape, dtype):
    array = np.random.default_rng(0).integers(0, 100, shape).astype(dtype)
    source = open_source(array)
    back = to_array(next(source.frames()), source)
    np.testing.assert_array_equal(back, array, strict=True)
    assert back.flags.writeable
    assert not np.shares_memory(back, array)


def test_planes_are_views_that_cannot_change_the_array():
    array = np.zeros((4, 5, 4), np.uint8)
    frame = frame_of(array)
    for plane in (*frame.planes, frame.alpha):
        assert np.shares_memory(plane, array)
        assert not plane.flags.writeable
    assert array.flags.writeable


@pytest.mark.parametrize(
    ("array", "limits"),
    [
        (np.array([[0, 255]]), (0, 255)),
        (np.array([[0, 256]]), (0, 65535)),
        (np.array([[-1, 255]]), (-32768, 32767)),
        (np.array([0, 255]), (-32768, 32767)),
        (np.array([0, 2**30], np.int32), (-(2**31), 2**31 - 1)),
        (np.array([[0, 2**30]], np.uint32), (0, 2**32 - 1)),
        (np.array([[0, 3]], np.uint16), (0, 65535)),
        (np.array([[True]]), (0, 1)),
        (np.array([[0.5]]), None),
    ],
)
def test_limits_of_arrays(array, limits):
    assert frame_of(array).limits == limits


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([[1, np.nan]]), "NaN or infinity in 1 of"),
        (np.array([-np.inf, 0]), "NaN or infinity"),
        (np.zeros((3, 8, 8)), "channels last"),
        (np.zeros((2, 8, 8, 3)), "channels last"),
        (np.zeros((0, 8)), "empty"),
        (np.zeros(8, complex), "real numbers"),
        (np.array(["a"]), "real numbers"),
        (np.array([2**60]), "scale them down"),
        (3.5, "not media"),
    ],
)
def test_unusable_arrays_are_refused(array, cause):
    with pytest.raises(InputError, match=cause):
        frame_of(array)


def test_shifting_rounds_and_clips_and_never_wraps():
    frame = frame_of(np.array([[0, 100, 250]], np.uint8))
    assert frame.shifted([np.array([-3, 0.6, 9])]).planes[0].tolist() == [[0, 101, 255]]
    assert frame.shifted([np.full(3, 9, np.uint8)]).planes[0].tolist() == [[9, 109, 255]]


@pytest.mark.parametrize(
    ("before", "change", "after"),
    [
        ((50, 60, 70, 80), 4, (46, 56, 66, 80)),
        ((0, 60, 70, 80), 4, (0, 60, 70, 76)),
        ((1, 0, 0, 80), 4, (1, 0, 0, 76)),
        ((254, 60, 70, 0), -4, (255, 61, 71, 3)),
        ((0, 60, 70, 1), 4, (0, 57, 67, 0)),
        ((0, 0, 0, 0), 4, (0, 0, 0, 0)),
    ],
)
def test_black_takes_what_an_ink_has_no_room_for(before, change, after):
    shifted = inks(*before).shifted([np.array([[change]])] * 3)
    assert tuple(plane.item() for plane in shifted.planes) == after


def test_a_luma_change_survives_whole_while_black_has_room():
    frame = random_frame(0, (64, 64), "cmyk")
    frame.planes[3][:] = frame.planes[3].clip(8, 247)
    change = np.random.default_rng(1).integers(-8, 9, (64, 64))
    for after, before in zip(frame.shifted([change] * 3).colours(), frame.colours(), strict=True):
        np.testing.assert_array_equal(after - before, change)


@pytest.mark.parametrize(("dtype", "step"), [("u1", 1), ("u2", 257), ("f8", 1), ("f4", 1 / 255)])
def test_jpeg_equals_saving_the_file_at_any_scale(camera, dtype, step):
    file = io.BytesIO()
    Image.fromarray(camera).save(file, "JPEG", quality=75)
    (plane,) = degrade.jpeg(frame_of((camera * float(step)).astype(dtype)), 75).planes
    assert plane.dtype == dtype
    np.testing.assert_allclose(plane / step, np.asarray(Image.open(file)), atol=1e-3)


def test_jpeg_keeps_alpha_and_the_sizes_of_planes():
    rgba = random_frame(0, alpha=True)
    assert degrade.jpeg(rgba, 90).alpha is rgba.alpha
    luma = rgba.planes[0]
    yuv = Frame((luma, luma[::2, ::2], luma[::2, ::2]), "yuv", (0, 255))
    assert [plane.shape for plane in degrade.jpeg(yuv, 90).planes] == [(13, 21), (7, 11), (7, 11)]
    with pytest.raises(InputError, match="audio"):
        degrade.jpeg(frame_of(np.zeros(9)), 90)


def test_noise_has_the_level_asked_and_differs_between_colours():
    red, green, _ = degrade.noise(frame_of(np.zeros((200, 200, 3))), 2.0, 0).planes
    assert red.std() == pytest.approx(2, rel=0.02)
    assert (red - green).std() == pytest.approx(2 * np.sqrt(2), rel=0.02)
