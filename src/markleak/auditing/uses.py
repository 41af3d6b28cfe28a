"""What marking costs, and what an estimate lets an attacker do to the key holder's decoder."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from markleak.auditing.distortions import Distortion
from markleak.auditing.hosts import AuditHost
from markleak.auditing.markers import MarkedFiles, saved_path
from markleak.decoding.removal import restore_file
from markleak.errors import MarkleakWarning
from markleak.estimate import Estimate
from markleak.grid import Grid
from markleak.marking.design import measure_host
from markleak.marking.embedding import Embedder
from markleak.marking.keys import as_secret
from markleak.media import Frame, Source, open_source
from markleak.media.source import FrameSource
from markleak.media.strips import count_blocks, strips
from markleak.modulation import Modulation
from markleak.scoring import Pairing
from markleak.types import NATURAL_DEFENCES

_SSIM_GRID = Grid.at_origin((8, 8))


def similarity(hosts: Sequence[AuditHost], marked: MarkedFiles) -> float | None:
    """The mean SSIM of the luma, a strip of rows at a time. Audio has none."""
    from skimage.metrics import structural_similarity

    values, weights = [], []
    for host, file in zip(hosts, marked.files, strict=True):
        if file.medium == "audio":
            return None
        for frames in zip(host.source.frames(), file.frames(), strict=True):
            for pair in zip(*(strips(frame, _SSIM_GRID, "luma") for frame in frames), strict=True):
                old, new = (_SSIM_GRID.join(b.blocks, b.frame.planes[0].shape) for b in pair)
                reach = pair[0].full_scale or float(np.ptp(old)) or 1.0
                values.append(structural_similarity(old, new, data_range=reach))
                weights.append(old.size)
    return float(np.average(values, weights=weights)) if values else None


def holder_errors(marked: MarkedFiles, files: Sequence[Source]) -> float:
    """The key holder's bit error rate on these versions of the marked files."""
    wrong = [
        marked.marker.read(file, secret, marked).ravel() != secret.carrier_bits.ravel()
        for file, secret in zip(files, marked.secrets, strict=True)
    ]
    return float(np.concatenate(wrong).mean())


def removal_errors(
    marked: MarkedFiles, files: Sequence[Source], estimate: Estimate, folder: Path
) -> float:
    """The key holder's bit error rate once the attacker has subtracted the estimate."""
    if estimate.verdict == "none":
        return holder_errors(marked, files)
    restored = []
    for place, file in enumerate(files):
        path = saved_path(folder, place, file, "restored")
        with warnings.catch_warnings(action="ignore", category=MarkleakWarning):
            restore_file(file, path, estimate, force=True)
        restored.append(open_source(path))
    return holder_errors(marked, restored)


def forgery_errors(
    marked: MarkedFiles, host: AuditHost, estimate: Estimate, distortion: Distortion | None
) -> float:
    """The key holder's bit error rate on a new message that the attacker wrote.

    It is written on the unmarked host turned half round, or played backwards, so that no block is
    one that the attack saw. It then suffers the same distortion as the genuine mark did. Under a
    key per file it is another file, and so is read with another nonce.
    """
    secret = marked.secrets[0]
    grid = Grid.at_origin(secret.block)
    frame = _turned(host.first_scene())
    random = np.random.default_rng([marked.seed, *b"forgery"])
    shape = (count_blocks(frame, grid, secret.channel), len(secret.carriers))
    bits = random.integers(0, 2, shape, dtype=np.uint8)
    if secret.defence == "key-per-file":
        secret = replace(secret, nonce=random.bytes(len(secret.nonce)))
    modulation = Modulation(secret.scheme)
    if not modulation.switches:
        bits[:] = 1
    frames = iter([frame])
    if estimate.verdict != "none":
        # A forger who has found more carriers than the key holder reads uses the strongest.
        used = bits[:, : len(estimate.carriers)]
        carriers = estimate.carriers[: used.shape[1]]
        stolen = replace(as_secret(estimate), bits=bits[:, 0], carriers=carriers, carrier_bits=used)
        if secret.defence in NATURAL_DEFENCES:
            # This estimate is a direction. A forger picks the strength: here, the genuine mark's.
            key = stolen.key * np.linalg.norm(secret.key) / (np.linalg.norm(stolen.key) or 1)
            stolen = replace(stolen, key=key, key_zero=-key)
        frames = Embedder(stolen, measure_host([frame], grid, stolen.channel, "none"), 1).mark(
            frames
        )
    if distortion is not None:
        frames = distortion.apply(frames, host.source, marked.seed)
    forged = FrameSource(
        name="the forgery", path=None, medium=host.source.medium, frame=next(frames)
    )
    written = replace(secret, bits=bits[:, 0], carrier_bits=bits, counts=())
    read = marked.marker.read(forged, written, marked).reshape(shape)
    if estimate.verdict == "none":
        return float(np.mean(read != bits))
    # The estimate tells neither the carriers' order nor, in a symmetric scheme, 1 from 0, so a
    # forger tries the message each way.
    errors = np.mean(read[:, :, None] != bits[:, None], axis=0)
    pairing = Pairing.best(1 - 2 * errors, modulation.symmetric)
    paired = errors[np.arange(len(errors)), pairing.partners]
    return float(np.where(pairing.swapped, 1 - paired, paired).mean())


def _turned(frame: Frame) -> Frame:
    alpha = None if frame.alpha is None else np.flip(frame.alpha)
    return replace(frame, planes=tuple(map(np.flip, frame.planes)), alpha=alpha)
