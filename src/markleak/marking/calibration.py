"""What a user's own key and bits leave unsaid, found from the file that they describe."""

import warnings
from dataclasses import replace

import numpy as np

from markleak.arrays import Floats
from markleak.errors import MarkleakWarning
from markleak.grid import Grid
from markleak.loudness import block_gains
from markleak.marking.bands import bands, flat
from markleak.marking.decoder import Correlation, correlate
from markleak.media.frame import Frame
from markleak.secret import Secret
from markleak.words import GAINS, Scheme

# Rounding, clipping and mild compression change a mark's size by less than this factor.
_SAME_SIZE = 1.5
_LEAST_DEVIATIONS = 8


def calibrated(secret: Secret, frame: Frame) -> Secret:
    """The secret with the scheme, gain and strength under which its bits best explain a frame.

    A key and bits alone fit both on-off and antipodal marks, and many embedders store a key that
    they scale before adding it. Where the bits are not in the frame, only the scheme is chosen.
    """
    band = next(bands(frame, Grid(secret.block, secret.offset), secret.channel), None)
    stated = secret.gain != "none" or secret.defence != "none" or secret.scheme == "two-pattern"
    if band is None or stated:
        return secret
    bits = secret.bits[: band.count].astype(float)
    on_off = replace(secret, scheme="on-off", key_zero=0 * secret.key)
    found = correlate(band, on_off, refine=False)
    levels: dict[Scheme, Floats] = {secret.scheme: bits} if secret.scheme != "antipodal" else {}
    if secret.scheme != "constant":
        levels["antipodal"] = 2 * bits - 1
    fits = [
        (*_fit(found, level * block_gains(flat(band.blocks), gain)[: len(bits)]), scheme, gain)
        for scheme, level in levels.items()
        for gain in (GAINS if frame.layout == "audio" else GAINS[:1])
    ]
    deviations, strength, scheme, gain = max(fits)
    if deviations < _LEAST_DEVIATIONS or not _follows(found, bits):
        if secret.scheme != "on-off":
            return secret
        opposite = replace(secret, scheme="antipodal", key_zero=-secret.key)
        better = correlate(band, opposite, refine=False).evidence > max(found.evidence, 0)
        return opposite if better else secret
    if 1 / _SAME_SIZE < strength < _SAME_SIZE:
        strength = 1.0
    else:
        loudness = "" if gain == "none" else f" times each block's {gain} level"
        note = f"the key is scaled by {strength:.3g}{loudness}, to fit the mark in the file"
        warnings.warn(note, MarkleakWarning, stacklevel=2)
    key = strength * secret.key
    key_zero = -key if scheme == "antipodal" else 0 * key
    return replace(secret, key=key, key_zero=key_zero, scheme=scheme, gain=gain)


def _fit(found: Correlation, expected: Floats) -> tuple[float, float]:
    """The weighted slope of position on what is expected: in standard errors, and as it is."""
    weighted = expected * found.precision[: len(expected)]
    information = float(weighted @ expected)
    if not information:
        return 0.0, 1.0
    slope = float(weighted @ found.position[: len(expected)]) / information
    return slope * information**0.5, slope


def _follows(found: Correlation, bits: Floats) -> bool:
    """Whether ones lie above zeros. Under another message, on-off marks have a slope as well."""
    if len(np.unique(bits)) < 2:
        return True
    scores = (found.position * np.sqrt(found.precision))[: len(bits)]
    ranks = scores.argsort().argsort()
    return bool(np.corrcoef(ranks, bits)[0, 1] * np.sqrt(len(bits)) > 4)
