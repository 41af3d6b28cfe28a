"""Hosts for the tests of the adaptive attack on pictures."""

import io

import numpy as np
from PIL import Image
from scipy.ndimage import gaussian_filter
from skimage import data


def photograph(side=192):
    """Part of `camera`, with sky, edges and grass in it."""
    return np.array(data.camera())[100 : 100 + side, 220 : 220 + side]


def colour_photograph(side=160):
    return np.array(data.astronaut())[20 : 20 + side, 150 : 150 + side]


def landscape(seed, shape=(128, 128), roughness=4.0):
    """A random host in floating point: smooth hills, and a texture whose strength varies."""
    hills, strength, texture = np.random.default_rng(seed).standard_normal((3, *shape))
    strength = np.exp(15 * gaussian_filter(strength, 8))
    texture = 2 * gaussian_filter(texture, 0.6) * strength
    return 128 + 700 * gaussian_filter(hills, 7) + roughness * texture


def eight_bit(samples):
    return np.rint(samples).clip(0, 255).astype(np.uint8)


def jpeg_bytes(picture, quality):
    Image.fromarray(picture).save(file := io.BytesIO(), "JPEG", quality=quality)
    return file


def after_jpeg(picture, quality):
    return np.array(Image.open(jpeg_bytes(picture, quality)))
