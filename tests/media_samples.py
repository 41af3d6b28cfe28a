"""Small frames and files for the tests of reading and writing."""

from fractions import Fraction

import numpy as np

from markleak.media import Frame, open_source, write_frames

COLOURS = {"grey": 1, "rgb": 3, "cmyk": 4}


def random_frame(seed, shape=(13, 21), layout="rgb", maximum=255, alpha=False, dtype=None):
    """A picture of noise: floating point if `maximum` is None."""
    rng = np.random.default_rng(seed)
    size = (COLOURS[layout] + alpha, *shape)
    if maximum is None:
        planes = rng.random(size).astype(dtype or np.float32)
    else:
        planes = rng.integers(0, maximum + 1, size).astype(np.min_scalar_type(maximum))
    if alpha:
        planes[-1, 0, 0] = 0
    limits = None if maximum is None else (0, maximum)
    return Frame(tuple(planes[: COLOURS[layout]]), layout, limits, planes[-1] if alpha else None)


def read(path):
    return list(open_source(path).frames())


def read_one(path):
    (frame,) = read(path)
    return frame


def written(frames, path, like=None):
    """Write frames, by default like an array, which has no profile or orientation to pass on."""
    if like is None:
        like = open_source(frames[0].planes[0] if frames else np.zeros((1, 1)))
    write_frames(frames, path, like, force=True)
    return path


def copied(host, path):
    """`host` read and written again at `path`."""
    source = open_source(host)
    return written(source.frames(), path, source)


def assert_same(frame, expected):
    assert (frame.layout, frame.limits) == (expected.layout, expected.limits)
    for plane, wanted in zip(frame.planes, expected.planes, strict=True):
        np.testing.assert_array_equal(plane, wanted, strict=True)
    assert (frame.alpha is None) == (expected.alpha is None)
    np.testing.assert_array_equal(frame.alpha, expected.alpha)


def make_video(
    path, codec="ffv1", pixels="yuv420p", *, size=(32, 24), ticks=range(6), sound=None, prepare=None
):
    """A clip of noise at 30000/1001 frames a second, written by PyAV alone."""
    import av

    rng, rate = np.random.default_rng(0), Fraction(30000, 1001)
    with av.open(str(path), "w") as file:
        video = file.add_stream(codec, rate)
        context = video.codec_context
        (context.width, context.height), context.pix_fmt = size, pixels
        if prepare:
            prepare(video)
        audio = sound and file.add_stream(sound, 8000, layout="mono")
        for tick in ticks:
            colours = rng.integers(0, 256, (*size[::-1], 4), np.uint8)
            picture = av.VideoFrame.from_ndarray(colours, "rgba")
            picture.pts, picture.time_base = tick, 1 / rate
            file.mux(video.encode(picture))
        file.mux(video.encode())
        for start in range(0, int(8000 * len(ticks) / rate) if audio else 0, 400):
            noise = rng.integers(-9000, 9000, (1, 400), np.int16)
            samples = av.AudioFrame.from_ndarray(noise, "s16", "mono")
            samples.pts, samples.sample_rate = start, 8000
            file.mux(audio.encode(samples))
        if audio:
            file.mux(audio.encode())
    return path
