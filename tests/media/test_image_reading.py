"""Files made by other writers, or byte by byte, must give the samples that went in."""

import subprocess
import sys

import imagecodecs
import numpy as np
import pytest
import tifffile
from media_samples import read, read_one
from PIL import Image, ImageOps

from markleak.errors import InputError
from markleak.media import open_source
from markleak.media.ndarrays import stacked

RGBA = np.random.default_rng(0).integers(0, 256, (13, 21, 4), np.uint8)
RGB, GREY = RGBA[..., :3].copy(), RGBA[..., 0].copy()
DEEP = np.random.default_rng(1).integers(0, 2**16, (13, 21, 3), np.uint16)


def assert_reads(path, samples, maximum=255):
    frame = read_one(path)
    np.testing.assert_array_equal(stacked(frame), samples)
    assert frame.limits == (None if maximum is None else (0, maximum))


@pytest.mark.parametrize("format", ["PNG", "TIFF", "BMP", "WEBP", "PPM"])
def test_content_decides_and_any_name_works(tmp_path, format):
    path = tmp_path / "水印 [1] (100%d).wav"
    Image.fromarray(RGB).save(path, format, lossless=True)
    assert_reads(path, RGB)
    assert not open_source(path).lossy


def test_deep_colour_keeps_all_its_bits(tmp_path):
    (tmp_path / "a").write_bytes(imagecodecs.png_encode(DEEP))
    assert_reads(tmp_path / "a", DEEP, 65535)
    twelve = imagecodecs.jpeg8_encode(DEEP[..., 0] >> 4, lossless=True, bitspersample=12)
    (tmp_path / "a").write_bytes(twelve)
    assert_reads(tmp_path / "a", DEEP[..., 0] >> 4, 4095)


@pytest.mark.parametrize("format", ["PNG", "TIFF", "BMP", "GIF"])
@pytest.mark.parametrize("grey", [False, True])
def test_a_palette_reads_as_its_colours(tmp_path, format, grey):
    palette = np.random.default_rng(2).integers(0, 256, (256, 3), np.uint8)
    palette = palette[:, [0, 0, 0]] if grey else palette
    image = Image.fromarray(GREY)
    image.putpalette(palette.tobytes())
    image.save(tmp_path / "a", format)
    assert_reads(tmp_path / "a", palette[GREY, 0] if grey else palette[GREY])


@pytest.mark.parametrize(
    ("image", "transparency"),
    [
        (Image.fromarray(GREY), int(GREY[0, 0])),
        (Image.fromarray(RGB), tuple(RGB[0, 0].tolist())),
        (Image.fromarray(RGB).quantize(4), b"\x00\x80"),
    ],
)
def test_a_transparent_colour_becomes_alpha(tmp_path, image, transparency):
    image.save(tmp_path / "a.png", transparency=transparency)
    with Image.open(tmp_path / "a.png") as saved:
        expected = np.asarray(saved.convert("LA" if image.mode == "L" else "RGBA"))
    assert expected[..., -1].min() == 0
    assert_reads(tmp_path / "a.png", expected)


@pytest.mark.parametrize("format", ["PNG", "TIFF", "PPM"])
def test_one_bit_is_white(tmp_path, format):
    Image.fromarray(GREY > 128).save(tmp_path / "a", format)
    assert_reads(tmp_path / "a", GREY > 128, 1)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("format", ["PNG", "JPEG", "TIFF", "WEBP"])
def test_orientation_is_applied(tmp_path, format, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(RGB).save(tmp_path / "a", format, exif=exif, lossless=True)
    with Image.open(tmp_path / "a") as saved:
        expected = np.asarray(ImageOps.exif_transpose(saved))
    assert expected.shape[0] == (13 if orientation < 5 else 21)
    assert_reads(tmp_path / "a", expected)


@pytest.mark.parametrize(
    ("stored", "options", "expected", "maximum"),
    [
        (GREY, {"photometric": "miniswhite"}, 255 - GREY, 255),
        (GREY > 9, {"photometric": "miniswhite"}, GREY <= 9, 1),
        (DEEP.transpose(2, 0, 1), {"photometric": "rgb", "planarconfig": "separate"}, DEEP, 65535),
        (DEEP, {"byteorder": ">", "tile": (16, 16), "compression": "lzw"}, DEEP, 65535),
        (DEEP >> 4, {"bitspersample": 12}, DEEP >> 4, 4095),
        (RGBA, {"extrasamples": ["unassalpha"], "bigtiff": True}, RGBA, 255),
        (RGBA, {"extrasamples": ["unspecified"]}, RGB, 255),
        (RGBA, {"photometric": "separated"}, RGBA, 255),
        (RGB / 7, {"photometric": "rgb", "compression": "zlib", "predictor": True}, RGB / 7, None),
    ],
)
def test_arrangements_of_tiff(tmp_path, stored, options, expected, maximum):
    tifffile.imwrite(tmp_path / "a", stored, **options)
    assert_reads(tmp_path / "a", expected, maximum)


@pytest.mark.parametrize("compression", ["jpeg", "tiff_lzw"])
def test_ycbcr_tiff_reads_as_rgb(tmp_path, compression):
    Image.fromarray(RGB).convert("YCbCr").save(tmp_path / "a.tif", compression=compression)
    with Image.open(tmp_path / "a.tif") as saved:
        assert_reads(tmp_path / "a.tif", np.asarray(saved.convert("RGB")))


def test_tiff_pages_may_differ_and_thumbnails_are_not_pages(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a") as tiff:
        tiff.write(RGB)
        tiff.write(RGB[::2, ::2], subfiletype=1)
        tiff.write(DEEP[:5, :, 0])
    first, second = read(tmp_path / "a")
    np.testing.assert_array_equal(stacked(first), RGB)
    np.testing.assert_array_equal(stacked(second), DEEP[:5, :, 0])


def test_the_thumbnail_of_a_raw_file_is_not_taken_for_the_picture(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a") as tiff:
        tiff.write(RGB[::2, ::2], subfiletype=1, subifds=1)
        tiff.write(DEEP[..., 0])
    with pytest.raises(InputError, match="raw file"):
        read(tmp_path / "a")


def test_24_bit_integers_are_refused_rather_than_misread(tmp_path):
    tifffile.imwrite(tmp_path / "a", GREY.astype(np.uint32), bitspersample=24)
    with pytest.raises(InputError, match="24-bit"):
        read(tmp_path / "a")


@pytest.mark.parametrize(
    ("content", "expected", "maximum"),
    [
        (b"P1\n# note\n3 1\n01 0", [[1, 0, 1]], 1),
        (b"P2 2 # note\n1 1000\n7 # note\n999\n", [[7, 999]], 1000),
        (b"P3 1 1 15 1 2 3", [[[1, 2, 3]]], 15),
        (b"P5 2 1 100\n\n ", [[10, 32]], 100),
        (b"P5 1 1 1023\n\x03\x01\n", [[769]], 1023),
        (b"P7\nWIDTH 1\nHEIGHT 1\nDEPTH 2\nMAXVAL 9\nENDHDR\n\x01\x02", [[[1, 2]]], 9),
        (b"Pf 1 2 1.0\n\x3f\x80\0\0\x40\0\0\0", [[2.0], [1.0]], None),
    ],
)
def test_netpbm_keeps_its_own_maximum(tmp_path, content, expected, maximum):
    (tmp_path / "a").write_bytes(content)
    assert_reads(tmp_path / "a", expected, maximum)


@pytest.mark.parametrize("format", ["PNG", "WEBP", "GIF"])
def test_an_animation_gives_each_step_as_shown(tmp_path, format):
    steps = [RGB & 0xC0, RGB & 0xC0, RGB[::-1] & 0xC0]
    steps[1][2:4, 2:4] = 255
    first, *rest = map(Image.fromarray, steps)
    first.save(tmp_path / "a", format, save_all=True, append_images=rest, lossless=True)
    np.testing.assert_array_equal(
        [np.dstack(frame.planes) for frame in read(tmp_path / "a")], steps
    )


def test_a_png_loads_no_other_formats_library(tmp_path):
    Image.fromarray(RGB).save(tmp_path / "a.png")
    script = (
        "import sys; from markleak.media import open_source; "
        "list(open_source(sys.argv[1]).frames()); "
        "print({'PIL', 'av', 'scipy', 'soundfile', 'tifffile'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script, tmp_path / "a.png"]) == b"set()\n"
