"""One marked picture gives the same key in every form that holds its samples."""

import numpy as np
import pytest
import tifffile
from marking_samples import run
from PIL import Image

import markleak


def converted(mode, **options):
    return lambda path, grey: Image.fromarray(grey).convert(mode).save(path, **options)


def with_shuffled_palette(path, grey):
    order = np.random.default_rng(0).permutation(256).astype(np.uint8)
    picture = Image.fromarray(order.argsort().astype(np.uint8)[grey])
    picture.putpalette(np.repeat(order, 3).tobytes())
    picture.save(path)


def stored_on_its_side(path, grey):
    exif = Image.Exif()
    exif[0x0112] = 6
    Image.fromarray(np.rot90(grey)).save(path, exif=exif)


def deep_colour(path, grey):
    tifffile.imwrite(path, np.dstack([grey] * 3) * np.uint16(257), photometric="rgb")


# Each name's writer, and what one 8-bit step is worth in that file.
FORMS = {
    "grey.tiff": (converted("L", compression="tiff_lzw"), 1),
    "grey.bmp": (converted("L"), 1),
    "grey.pgm": (converted("L"), 1),
    "grey.npy": (np.save, 1),
    "alpha.png": (converted("LA"), 1),
    "rgb.ppm": (converted("RGB"), 1),
    "rgba.png": (converted("RGBA"), 1),
    "lossless.webp": (converted("RGB", lossless=True), 1),
    "cmyk.tiff": (converted("CMYK"), 1),
    "palette.png": (with_shuffled_palette, 1),
    "rotated.png": (stored_on_its_side, 1),
    "really a png.jpg": (converted("L", format="PNG"), 1),
    "水印 图片 (1) [副本].png": (converted("L"), 1),
    "deep.png": (lambda path, grey: Image.fromarray(grey * np.uint16(257)).save(path), 257),
    "deep colour.tiff": (deep_colour, 257),
    "float.tiff": (lambda path, grey: tifffile.imwrite(path, np.float32(grey / 255)), 1 / 255),
    "float.npy": (lambda path, grey: np.save(path, grey / 1.0), 1),
}


@pytest.fixture(scope="module")
def marked(camera):
    return markleak.embed(camera[:256, 64:384], dwr=28, rng=0)


@pytest.mark.parametrize("name", FORMS)
def test_every_lossless_form_gives_the_same_key(marked, tmp_path, name):
    (picture, secret), (write, step) = marked, FORMS[name]
    write(tmp_path / name, picture)
    secret.save(tmp_path / "secret.npz")
    result = run("attack", tmp_path / name, "--truth", tmp_path / "secret.npz", "--json").json
    assert (result["verdict"], result["channel"], result["offset"]) == ("message", "luma", [0, 0])
    np.testing.assert_allclose(np.divide(result["key"], step), secret.key, atol=0.01)
    assert result["key_error"] < 0.01
