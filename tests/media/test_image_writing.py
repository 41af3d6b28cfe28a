import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from media_samples import assert_same, copied, random_frame, read, read_one, written
from PIL import Image, ImageCms, ImageOps, ImageSequence
from PIL.PngImagePlugin import PngInfo

from markleak.errors import MarkleakWarning, OutputError
from markleak.media import open_source
from markleak.media.ndarrays import stacked

pytestmark = pytest.mark.filterwarnings("error")

PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
RGB = stacked(random_frame(0))

# The suffix, and the layouts, maxima and alpha that it holds exactly.
LOSSLESS = [
    (".png", ["grey", "rgb"], [255, 65535], True),
    (".png", ["grey"], [1, 3, 15], False),
    (".tiff", ["grey", "rgb", "cmyk"], [255, 65535, None], True),
    (".tif", ["grey", "rgb", "cmyk"], [2**bits - 1 for bits in (1, 2, 4, 7, 10, 12, 14)], True),
    (".webp", ["rgb"], [255], True),
    (".bmp", ["rgb"], [255], True),
    (".bmp", ["grey"], [255], False),
    (".pbm", ["grey"], [1], False),
    (".pgm", ["grey"], [1, 100, 255, 256, 4095, 65535], False),
    (".ppm", ["rgb"], [1, 100, 255, 256, 4095, 65535], False),
    (".pam", ["grey", "rgb"], [1, 255, 1000], True),
    (".pfm", ["grey", "rgb"], [None], False),
    (".npy", ["grey", "rgb"], [255, 65535, None], True),
]


@pytest.mark.parametrize(("suffix", "layouts", "maxima", "alpha"), LOSSLESS)
@settings(max_examples=20)
@given(data=st.data())
def test_write_then_read(tmp_path_factory, suffix, layouts, maxima, alpha, data):
    frame = random_frame(
        data.draw(st.integers(0, 99)),
        data.draw(st.tuples(st.integers(1, 20), st.integers(1, 20))),
        data.draw(st.sampled_from(layouts)),
        data.draw(st.sampled_from(maxima)),
        alpha and data.draw(st.booleans()),
    )
    assert_same(read_one(written([frame], tmp_path_factory.getbasetemp() / f"a{suffix}")), frame)


@pytest.mark.parametrize("suffix", [".png", ".tiff", ".webp", ".bmp"])
def test_pillow_sees_the_colours_under_transparent_pixels(tmp_path, suffix):
    frame = random_frame(0, alpha=True)
    with Image.open(written([frame], tmp_path / f"a{suffix}")) as saved:
        np.testing.assert_array_equal(saved, stacked(frame))


@pytest.mark.parametrize("orientation", [2, 6, 7])
@pytest.mark.parametrize("host_suffix", [".png", ".jpg", ".tif", ".webp"])
@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".webp"])
def test_a_copy_displays_as_its_host(tmp_path, host_suffix, suffix, orientation):
    warnings.filterwarnings("ignore", ".*lossy")
    exif = Image.Exif()
    exif[274] = orientation
    host = tmp_path / f"host{host_suffix}"
    ramp = np.add.outer(np.arange(13) * 12, np.arange(21) * 4).astype(np.uint8)
    Image.fromarray(ramp).convert("RGB").save(host, exif=exif, icc_profile=PROFILE)
    with Image.open(host) as before, Image.open(copied(host, tmp_path / f"a{suffix}")) as after:
        assert after.info["icc_profile"] == PROFILE
        assert after.getexif().get(274, 1) == (orientation if suffix == host_suffix else 1)
        shown = [np.asarray(ImageOps.exif_transpose(each), int) for each in (before, after)]
    np.testing.assert_allclose(*shown, atol=4 if suffix == ".jpg" else 0)


def test_profile_resolution_and_gamma_are_carried_over(tmp_path):
    gamma = PngInfo()
    gamma.add(b"gAMA", (50000).to_bytes(4))
    host = tmp_path / "host.png"
    Image.fromarray(RGB).save(host, icc_profile=PROFILE, dpi=(300, 150), pnginfo=gamma)
    with Image.open(copied(host, tmp_path / "a.png")) as saved:
        assert saved.info["gamma"] == 0.5
    for name in ("b.bmp", "c.tif", "d.png"):
        host = copied(host, tmp_path / name)
    with Image.open(host) as saved:
        assert saved.info["icc_profile"] == PROFILE
        assert saved.info["dpi"] == pytest.approx((300, 150), abs=0.1)
    with pytest.warns(MarkleakWarning, match="lacks the colour profile"):
        copied(host, tmp_path / "e.ppm")


def test_a_changed_palette_picture_is_not_quantised_again(tmp_path):
    Image.fromarray(RGB).quantize(4).save(tmp_path / "host.png")
    source = open_source(tmp_path / "host.png")
    changed = next(source.frames()).shifted([RGB[..., 0] % 7] * 3)
    assert_same(read_one(written([changed], tmp_path / "a.png", source)), changed)


def test_pages_and_animations_are_kept(tmp_path):
    pages = [random_frame(0), random_frame(1, (5, 4), "grey", 65535), random_frame(2, maximum=None)]
    for back, page in zip(read(written(pages, tmp_path / "a.tif")), pages, strict=True):
        assert_same(back, page)

    steps = [stacked(random_frame(seed, alpha=True)) for seed in range(3)]
    first, *rest = map(Image.fromarray, steps)
    first.save(tmp_path / "a.png", save_all=True, append_images=rest, duration=[40, 70, 90], loop=2)
    with Image.open(copied(tmp_path / "a.png", tmp_path / "b.png")) as saved:
        shown = [(np.array(each), each.info["duration"]) for each in ImageSequence.Iterator(saved)]
        assert saved.info["loop"] == 2
    np.testing.assert_array_equal([samples for samples, _ in shown], steps)
    assert [duration for _, duration in shown] == [40, 70, 90]


def test_tiff_keeps_premultiplied_alpha_and_spare_channels(tmp_path):
    samples = np.dstack([RGB, RGB[::-1, :, :2]])
    roles = (tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNSPECIFIED)
    tifffile.imwrite(tmp_path / "a.tif", samples, photometric="rgb", extrasamples=roles)
    with tifffile.TiffFile(copied(tmp_path / "a.tif", tmp_path / "b.tif")) as saved:
        np.testing.assert_array_equal(saved.asarray(), samples)
        assert saved.pages[0].extrasamples == roles
    with pytest.raises(OutputError, match="premultiplied"):
        copied(tmp_path / "a.tif", tmp_path / "b.png")


@pytest.mark.parametrize("dtype", ["i1", "i2", "i4", "u4", "i8", "f2", "f8"])
def test_tiff_holds_other_types(tmp_path, dtype):
    source = open_source((RGB // 2).astype(dtype))
    (frame,) = source.frames()
    assert_same(read_one(written([frame], tmp_path / "a.tif", source)), frame)


def test_default_integers_are_saved_at_the_depth_of_their_values(tmp_path):
    assert_same(read_one(copied(RGB.astype(int), tmp_path / "a.png")), random_frame(0))


@pytest.mark.parametrize("layout", ["grey", "rgb", "cmyk"])
def test_jpeg_warns_with_its_true_cost(tmp_path, layout):
    frame = random_frame(0, layout=layout)
    with pytest.warns(MarkleakWarning, match="a.jpg is saved as JPEG, which is lossy") as caught:
        written([frame], tmp_path / "a.jpg")
    with Image.open(tmp_path / "a.jpg") as saved:
        error = np.sqrt(np.mean((np.asarray(saved, float) - stacked(frame)) ** 2))
    rms, dwr = re.search(r"by (\S+) rms.*of (\S+) dB", str(caught[0].message)).groups()
    assert float(rms) == pytest.approx(error, rel=0.01)
    assert float(dwr) == pytest.approx(20 * np.log10(stacked(frame).std() / error), abs=0.06)
    source = open_source(tmp_path / "a.jpg")
    assert source.lossy
    exact = copied(source, tmp_path / f"b{source.lossless_suffix}")
    assert_same(read_one(exact), read_one(source))


def test_widening(tmp_path):
    twelve = random_frame(0, maximum=4095)
    with pytest.warns(MarkleakWarning, match=r"from 0\.\.4095 to 0\.\.65535"):
        back = read_one(written([twelve], tmp_path / "a.png"))
    np.testing.assert_array_equal(np.rint(stacked(back) * (4095 / 65535)), stacked(twelve))

    grey = random_frame(0, layout="grey", alpha=True)
    for name in ("a.webp", "a.bmp"):
        back = read_one(written([grey], tmp_path / name))
        assert_same(back, replace(grey, planes=grey.planes * 3, layout="rgb"))


@pytest.mark.parametrize(
    ("frames", "name", "cause"),
    [
        ([random_frame(0, maximum=65535)], "a.jpg", "16-bit"),
        ([random_frame(0, maximum=65535)], "a.webp", "16-bit"),
        ([random_frame(0, maximum=4095)], "a.bmp", "12-bit"),
        ([random_frame(0, maximum=None)], "a.png", "float32"),
        ([random_frame(0, maximum=None, dtype="f8")], "a.pfm", "float64"),
        ([random_frame(0, alpha=True)], "a.jpg", "transparency"),
        ([random_frame(0, alpha=True)], "a.ppm", "transparency"),
        ([random_frame(0, layout="cmyk")], "a.png", "CMYK"),
        ([random_frame(0, layout="cmyk")], "a.npy", "inks"),
        ([random_frame(0)], "a.pgm", "RGB"),
        ([random_frame(0)] * 2, "a.png", "several pages"),
        ([random_frame(0)] * 2, "a.jpg", "several pages"),
        ([random_frame(0)] * 2, "a.npy", "one frame"),
        ([random_frame(0, (1, 16384))], "a.webp", "16383"),
        ([random_frame(0)], "a.gif", r"one of \.png"),
        ([random_frame(0)], "a.wav", r"one of \.png"),
        ([], "a.png", "no frames"),
    ],
)
def test_a_format_that_would_narrow_the_samples_is_refused(tmp_path, frames, name, cause):
    with pytest.raises(OutputError, match=f"{name}.*{cause}"):
        written(frames, tmp_path / name)
    assert not list(tmp_path.iterdir())
