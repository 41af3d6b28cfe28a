"""A first look at the user's embedder: what kind of mark does it make, and can that be judged?"""

import hashlib
from dataclasses import dataclass, replace

import numpy as np

from markleak.api.holding import naming
from markleak.arrays import Floats
from markleak.auditing.hosts import Host
from markleak.auditing.own_marker import OwnMarker
from markleak.auditing.own_patterns import PatternFit, marked_channel
from markleak.grid import Grid, describe_shape
from markleak.media import Frame
from markleak.media.strips import count_blocks
from markleak.types import GAINS

# Fixed, so that the probe tells whether an embedder has changed since an interrupted audit.
_SEED = 0
# A mark added twice moves the samples twice as far. A quantiser leaves its own output alone.
_LEAST_SECOND_STEP = 0.5
# So, nearly, does improved spread spectrum. But from a host that was moved three steps the wrong
# way it makes up a good part of the distance, where a quantiser goes to some nearer target.
_STEPS_BACK, _LEAST_STEP_FROM_AFAR = 3, 2.0
# Low enough to admit a mark whose strength follows the host. A constant mark must do better,
# since half of any on-off mark looks constant when its bits are not the ones that were given.
_LEAST_EXPLAINED, _LEAST_EXPLAINED_IF_CONSTANT = 0.25, 0.6


@dataclass(frozen=True)
class Probe:
    """
    Attributes
    ----------
    marker
        With the scheme, channel and gain that were measured.
    outside
        Why this mark cannot be judged, or None if it can.
    digest
        Of the functions' code and output.
    """

    marker: OwnMarker
    outside: str | None
    digest: str


def probe(marker: OwnMarker, host: Host) -> Probe:
    """Try the embedder on one frame, at the strongest setting, where rounding hides least."""
    settings, dwr = marker.settings, marker.settings.dwrs[0]
    frame = host.first_scene()
    count = count_blocks(frame, Grid.at_origin(settings.block), settings.channel)
    bits = np.random.default_rng([_SEED, *b"bits"]).integers(0, 2, count, dtype=np.uint8)
    with naming(host.source):
        marked = marker.mark_frame(frame, bits, dwr, _SEED)
        step = _change(frame, marked)
        if not step.any():
            raise marker.embedder.fault(
                f"changed no sample at {dwr:g} dB, once its result was rounded: return the marked "
                "host, or try a lower DWR"
            )
        again = _change(marked, marker.mark_frame(frame, bits, dwr, _SEED))
        if again @ again > 1e-4 * (step @ step):
            raise marker.embedder.fault(
                "gave two different results for the same arguments: draw the key from `seed` alone"
            )

        def steps_from(start: Frame) -> float:
            moved = _change(start, marker.mark_frame(start, bits, dwr, _SEED))
            return float(moved @ step / (step @ step))

        quantises = (
            steps_from(marked) < _LEAST_SECOND_STEP
            and steps_from(_moved_back(frame, marked)) < _LEAST_STEP_FROM_AFAR
        )
        read = b"" if marker.decoder is None else marker.read_frame(marked, dwr, _SEED).tobytes()

    channel = marked_channel(frame, marked)
    gains = GAINS if frame.layout == "audio" else GAINS[:1]
    fits = [PatternFit(settings.block, channel, gain) for gain in gains]
    for fit in fits:
        fit.add(frame, marked, bits)
    best = max(fits, key=lambda fit: fit.explained)
    code = "".join(each.code() for each in (marker.embedder, marker.decoder) if each)
    found = replace(settings, scheme=best.scheme, channel=channel, gain=best.gain)
    return Probe(
        replace(marker, settings=found),
        _objection(best, quantises, len(bits)),
        hashlib.sha256(code.encode(errors="replace") + step.tobytes() + read).hexdigest(),
    )


def _objection(fit: PatternFit, quantises: bool, n_blocks: int) -> str | None:
    if quantises:
        return (
            "It moves each block to the nearest of several targets, as quantisation does: marking "
            "its own output again changed little or nothing."
        )
    # Two means explain this much of any change at all.
    chance = min(2 / n_blocks, 0.99)
    explained = max(0, (fit.explained - chance) / (1 - chance))
    if explained < (_LEAST_EXPLAINED_IF_CONSTANT if fit.scheme == "constant" else _LEAST_EXPLAINED):
        return (
            f"One pattern for each value of the bit explains only {explained:.0%} of what it "
            f"changes in blocks of {describe_shape(fit.block)}, with the bits placed row by row. "
            "If it uses another block size, say so with --block."
        )
    return None


def _moved_back(host: Frame, marked: Frame) -> Frame:
    pairs = zip(host.planes, marked.planes, strict=True)
    planes = (old - _STEPS_BACK * (new.astype(np.float64) - old) for old, new in pairs)
    return replace(host, planes=tuple(map(host.fitted, planes)))


def _change(before: Frame, after: Frame) -> Floats:
    pairs = zip(before.planes, after.planes, strict=True)
    return np.concatenate([(new.astype(np.float64) - old).ravel() for old, new in pairs])
