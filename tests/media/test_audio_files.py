import wave

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st
from media_samples import assert_same, copied, read_one

from markleak.errors import InputError, MarkleakWarning, OutputError
from markleak.media import integrity, open_source
from markleak.media.ndarrays import stacked

pytestmark = pytest.mark.filterwarnings("error")

NOISE = np.random.default_rng(0).uniform(-0.3, 0.3, (24000, 2))
TONES = 0.3 * np.sin(np.outer(np.arange(24000), [0.05, 0.08])) + NOISE / 100


def saved(path, samples=NOISE, rate=16000, **options):
    soundfile.write(path, samples, rate, **options)
    return path


@pytest.mark.parametrize("width", [1, 2, 3, 4])
def test_pcm_is_read_in_the_files_own_units(tmp_path, width):
    half = 2 ** (8 * width - 1)
    values = [-half, half - 1, -1, 1, 0, 5]
    with wave.open(str(tmp_path / "录音 [1].raw"), "wb") as file:
        file.setparams((2, width, 11025, 0, "NONE", ""))
        stored = (value + half if width == 1 else value % (2 * half) for value in values)
        file.writeframes(b"".join(value.to_bytes(width, "little") for value in stored))
    source = open_source(tmp_path / "录音 [1].raw")
    (frame,) = source.frames()
    assert (source.medium, source.rate, source.lossy) == ("audio", 11025, False)
    assert frame.limits == (-half, half - 1)
    assert stacked(frame).ravel().tolist() == values


@pytest.mark.parametrize(
    ("suffix", "subtypes"),
    [
        (".wav", ["PCM_U8", "PCM_16", "PCM_24", "PCM_32", "FLOAT", "DOUBLE"]),
        (".flac", ["PCM_S8", "PCM_16", "PCM_24"]),
        (".aiff", ["PCM_16", "PCM_24", "FLOAT"]),
    ],
)
@settings(max_examples=25)
@given(data=st.data())
def test_write_then_read(tmp_path_factory, suffix, subtypes, data):
    folder = tmp_path_factory.getbasetemp()
    shape = data.draw(st.tuples(st.integers(1, 40000), st.integers(1, 6)))
    rate = data.draw(st.sampled_from([8000, 12345, 44100, 192000]))
    subtype = data.draw(st.sampled_from(subtypes))
    samples = np.random.default_rng(0).uniform(-1.2, 1.2, shape)
    host = saved(folder / f"host{suffix}", samples, rate, subtype=subtype)
    copy = copied(host, folder / f"copy{suffix}")
    info = soundfile.info(copy)
    assert (info.samplerate, info.channels, info.subtype) == (rate, shape[1], subtype)
    np.testing.assert_array_equal(soundfile.read(copy)[0], soundfile.read(host)[0])
    assert_same(read_one(copy), read_one(host))


@pytest.mark.parametrize("suffix", [".ogg", ".opus", ".mp3"])
def test_lossy_codecs_warn_with_their_cost_and_read_as_floats(tmp_path, suffix):
    host = saved(tmp_path / "host.wav", TONES)
    with pytest.warns(MarkleakWarning, match=r"lossy: it changed the samples by \S+ rms") as caught:
        source = open_source(copied(host, tmp_path / f"a{suffix}"))
    (frame,) = source.frames()
    assert (source.lossy, frame.limits) == (True, None)
    error = np.sqrt(np.mean((stacked(frame) * 32768.0 - stacked(read_one(host))) ** 2))
    assert error < 0.05 * 32768
    assert f"by {error:.3g} rms" in str(caught[0].message)
    assert_same(read_one(copied(source, tmp_path / "b.wav")), frame)
    with pytest.warns(MarkleakWarning, match="24-bit"):
        deep = read_one(copied(source, tmp_path / "b.flac"))
    np.testing.assert_allclose(stacked(deep) / 2**23, stacked(frame), atol=2**-23)


def test_tags_and_companding_are_kept(tmp_path):
    with soundfile.SoundFile(tmp_path / "a.wav", "w", 8000, 2, "ULAW") as file:
        file.title = "Étude"
        file.write(NOISE)
    with pytest.warns(MarkleakWarning, match="μ-law"):
        copied(tmp_path / "a.wav", tmp_path / "b.wav")
    with soundfile.SoundFile(tmp_path / "b.wav") as file:
        assert (file.title, file.subtype) == ("Étude", "ULAW")


def test_an_array_is_given_a_rate_with_a_warning(tmp_path):
    samples = np.array([-32768, 3, 32767], np.int16)
    with pytest.warns(MarkleakWarning, match="44100 Hz"):
        assert_same(read_one(copied(samples, tmp_path / "a.wav")), read_one(samples))


@pytest.mark.parametrize(
    ("options", "name", "cause"),
    [
        ({"subtype": "FLOAT"}, "a.flac", "float32"),
        ({"subtype": "PCM_32"}, "a.flac", "int32"),
        ({"rate": 96000}, "a.mp3", "96000 Hz"),
        ({}, "a.npy", "picture"),
        ({}, "a.png", r"one of \.wav"),
    ],
)
def test_a_format_that_cannot_hold_the_sound_is_refused(tmp_path, options, name, cause):
    with pytest.raises(OutputError, match=cause):
        copied(saved(tmp_path / "host.wav", **options), tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == ["host.wav"]


@pytest.mark.parametrize("size", [0, 0x7FFFF000, 0x7FFFFFFF, 0x80000000, 0xFFFFFFFF])
def test_a_streamed_wav_is_read_whole(tmp_path, size):
    data = bytearray(saved(tmp_path / "a.wav").read_bytes())
    data[4:8] = data[40:44] = size.to_bytes(4, "little")
    (tmp_path / "b.wav").write_bytes(data)
    assert_same(read_one(tmp_path / "b.wav"), read_one(tmp_path / "a.wav"))


def test_a_streamed_flac_is_read_whole(tmp_path):
    data = bytearray(saved(tmp_path / "a.flac").read_bytes())
    data[22:42] = bytes(20)  # The number of samples and their checksum.
    (tmp_path / "b.flac").write_bytes(data)
    assert_same(read_one(tmp_path / "b.flac"), read_one(tmp_path / "a.flac"))


def test_an_mp3_of_variable_rate_that_states_no_length_is_read_whole(tmp_path):
    loud_then_silent = np.concatenate([NOISE, np.zeros((72000, 2))])
    data = saved(tmp_path / "a.mp3", loud_then_silent, 44100).read_bytes()
    (tmp_path / "b.mp3").write_bytes(data[integrity._frame_size(data[:4]) :])
    assert soundfile.info(tmp_path / "b.mp3").frames < len(loud_then_silent)
    assert len(read_one(tmp_path / "b.mp3").planes[0]) >= len(loud_then_silent)


@pytest.mark.parametrize(
    ("before", "after"),
    [(b"ID3\3\0\0\0\0\1\0" + bytes(128), b"TAG" + b"\xff" * 125), (b"\x17" * 90, bytes(900))],
    ids=["tags", "padding"],
)
def test_what_surrounds_an_mp3_does_not_hide_or_break_it(tmp_path, before, after, capfd):
    (tmp_path / "b").write_bytes(before + saved(tmp_path / "a.mp3").read_bytes() + after)
    assert_same(read_one(tmp_path / "b"), read_one(tmp_path / "a.mp3"))
    assert capfd.readouterr().err == ""


def test_unusable_recordings_say_why(tmp_path):
    with pytest.raises(InputError, match="no samples"):
        read_one(saved(tmp_path / "a.wav", np.zeros(0)))
    with pytest.raises(InputError, match="NaN"):
        read_one(saved(tmp_path / "a.wav", np.array([0, np.nan]), subtype="FLOAT"))
    (tmp_path / "b.ogg").write_bytes(saved(tmp_path / "a.ogg").read_bytes() * 2)
    with pytest.raises(InputError, match="chain"):
        read_one(tmp_path / "b.ogg")
