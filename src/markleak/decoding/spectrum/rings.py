"""Reading a ring in a picture, and taking it out.

An embedder may multiply the magnitudes or add to them, and a detector may look at them or at their
logs. So the change is a mixture of both laws, which leaves both kinds of detector with nothing.
"""

from dataclasses import replace

import numpy as np
from scipy import fft

from markleak.arrays import Floats
from markleak.decoding.spectrum.bins import BinKey, as_seen
from markleak.decoding.spectrum.reading import SpectralReading
from markleak.grid import Shape
from markleak.hosts.spectrum.bins import (
    around_rings,
    fine_structure,
    half_shape,
    places,
    usable,
    without_envelope,
)
from markleak.hosts.spectrum.model import (
    FAINT,
    LOG_BIAS,
    LOG_VARIANCE,
    SpectralBlocks,
    SpectrumHostModel,
    log_magnitudes,
    transformed,
)
from markleak.media import Frame
from markleak.media.strips import Strip

# In deviations: what shows that a picture was among those attacked.
_SEEN = 3.0
_CORRECTIONS = 6
# Of a complex Gaussian's magnitude, over its mean: the slope on its log, and its deviation.
_SLOPE, _DEVIATION = (1 - np.log(2)) / LOG_VARIANCE, np.sqrt(4 / np.pi - 1)
# In mean magnitudes. A texture's lone peaks must not decide between the two laws.
_TALLEST_PEAK = 8.0
# In deviations: what shows that dividing is not enough.
_NOTABLE = 2.0
# No magnitude is cut to less than this share by a subtraction.
_LEAST_LEFT = 0.1


class RingKey(BinKey):
    """A key in the spectrum of pictures, which may differ from it in size."""

    def read(self, blocks: SpectralBlocks) -> SpectralReading:
        logs, weights = fine_structure(blocks)
        keys = self._placed(self.keys, blocks.shape)
        (zero, one), variance = keys, self._placed(self.variance, blocks.shape)
        # A key that was fitted to a block matches that block's noise by this much.
        own = _share_seen(logs, one, variance) * (weights @ variance)
        return SpectralReading.of(
            SpectrumHostModel(logs, weights),
            as_seen(keys, blocks.shape),
            switches=self.switches,
            own=np.outer(own, [zero @ one / (one @ one + 1e-30), 1]),
        )

    def without(self, strip: Strip, reading: SpectralReading) -> Frame:
        """A strip without the mark that was read in it."""
        amounts, shape = reading.amounts(), strip.block
        expected, removed = (
            (amounts @ self._placed(keys, shape)).reshape(-1, *half_shape(shape))
            for keys in (self.keys, self.boosted)
        )
        return _RingRemoval(strip, expected, removed).best() if expected.any() else strip.frame

    def _placed(self, values: Floats, shape: Shape) -> Floats:
        """Values for the key's (..., bins), in the bins of a block of this shape."""
        index = places(shape, self.block, self.placement)
        return np.where(index >= 0, values[..., index], 0)

    def _sure_part(self) -> Floats:
        """Each key's mean at each radius, which many bins have shown."""
        inside = np.abs(self.keys).max(axis=0) > FAINT
        share = around_rings(inside.astype(float), self.block) + 1e-30
        means = np.array([around_rings(key * inside, self.block) for key in self.keys]) / share
        return np.asarray(inside * means)


def _share_seen(logs: Floats, key: Floats, variance: Floats) -> Floats:
    """For each block, about 1 if the key was fitted to it and 0 if not, as (n,).

    A block agrees too well with a key that was fitted to it. Beside the mark, where the key is
    only a faint trace of the hosts that it came from, that is the only agreement there is.
    """
    beside = (np.abs(key) < FAINT) & (key != 0) & (variance < 1.5 * FAINT**2)
    if not beside.any():
        return np.zeros(len(logs))
    traces = key[beside] / FAINT**2
    products = logs[:, beside] * traces.clip(*np.quantile(traces, (0.001, 0.999)))
    share, error = products.mean(axis=1), products.std(axis=1) / np.sqrt(beside.sum())
    return np.where(share > _SEEN * error, share, 0)


class _RingRemoval:
    """A strip whose log magnitudes hold `marks`, and must lose `removed`. Both are (n, *half)."""

    def __init__(self, strip: Strip, marks: Floats, removed: Floats) -> None:
        self.strip, self.removed, shape = strip, removed, strip.block
        self.bins = transformed(strip.blocks)
        self.logs = log_magnitudes(self.bins)
        self.fine_marks, left = (
            without_envelope(each, shape) for each in (marks, self.logs - marks)
        )
        envelope = np.where(usable(shape), self.logs - marks - left, self.logs)
        self.mean_size = np.exp(envelope + LOG_BIAS) * np.sqrt(np.pi) / 2
        level = np.array([around_rings(each.ravel(), shape) for each in envelope])
        level = level.reshape(marks.shape)
        # What an additive law has added, as a share of each magnitude.
        self.shifts = (np.expm1(marks) + removed - marks) * np.exp(level - self.logs)
        # A key that was fitted to these blocks matches their host too, and that part stays.
        own = _SLOPE * float(np.sum(self.fine_marks * left))
        boost = np.vdot(self.fine_marks, removed) / (np.vdot(self.fine_marks, marks) + 1e-30)
        self.linear_aim = own + (1 - boost) * (self._linear(self.logs) - own)

    def best(self) -> Frame:
        """Divide the ring out, and subtract a share instead where the magnitudes still show it."""
        divided, left = self._tried(0.0)
        if abs(left) < _NOTABLE:
            return divided
        other = self._tried(1.0)[1]
        additive = float(np.clip(left / (left - other or np.inf), 0, 1))
        return self._tried(additive)[0] if additive else divided

    def _tried(self, additive: float) -> tuple[Frame, float]:
        """The strip with this share of the mark subtracted, and the rest divided out.

        With it comes what a detector on the magnitudes is left with, in its deviations.
        """
        strip, marks, axes = self.strip, self.removed, (1, 2)
        wanted = np.sum(marks**2, axes, keepdims=True)
        amounts = np.ones(wanted.shape)
        tried, did = np.zeros((2, *wanted.shape))
        # Rounding, clipping and an additive law each bend the effect: this is the secant method.
        for _ in range(_CORRECTIONS):
            factors = np.maximum(1 - additive * amounts * self.shifts, _LEAST_LEFT)
            factors *= np.exp((additive - 1) * amounts * marks)
            change = fft.irfftn(self.bins * (factors - 1), strip.block, axes, norm="ortho")
            restored = strip.frame.shifted(strip.spread(change))
            after = log_magnitudes(transformed(replace(strip, frame=restored).blocks))
            done = np.sum((self.logs - after) * marks, axes, keepdims=True)
            if np.abs(done - wanted).sum() < 0.01 * wanted.sum():
                break
            slopes = np.maximum((done - did) * np.sign(amounts - tried), 1e-30)
            step = (wanted - done) * np.abs(amounts - tried) / slopes
            tried, did, amounts = amounts, done, amounts + step.clip(-amounts / 2, amounts)
        chance = _DEVIATION * float(np.linalg.norm(self.fine_marks)) + 1e-30
        return restored, float(self._linear(after) - self.linear_aim) / chance

    def _linear(self, logs: Floats) -> float:
        """The score of a matched detector on the magnitudes."""
        sizes = np.minimum(np.exp(logs) / self.mean_size, _TALLEST_PEAK)
        return float(np.sum(self.fine_marks * (sizes - 1)))
