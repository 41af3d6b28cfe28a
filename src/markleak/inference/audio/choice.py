"""The choice of scheme and gain, by the exact model's bound for the bits that sketches found."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from markleak.arrays import Floats
from markleak.inference.audio.bits import gains_of
from markleak.inference.audio.equations import equations
from markleak.inference.audio.posterior import Posterior
from markleak.inference.audio.sketch import Scene, Sketch, bit_cost, improve
from markleak.inference.audio.starts import trial
from markleak.types import Gain, Scheme

# In nats: what a richer model must gain to be chosen over a plainer one.
_MARGIN = 3.0
# It also soaks up some of what the host model misses, which grows with the evidence.
_MISFIT = 0.02
# A sketch with less than this share of the best bound is not worth more work.
_HOPELESS = 0.7


@dataclass(frozen=True, eq=False)
class Choice:
    """The best candidate, and the best constant pattern, which a message must beat."""

    best: Sketch
    steady: Sketch
    steady_allowed: bool


def choose(
    scene: Scene, components: Floats, schemes: Sequence[Scheme], gains: Sequence[Gain]
) -> Choice:
    loudness = {gain: gains_of(scene.track, scene.scores.shape[1], gain) for gain in gains}

    def best_gain(scheme: Scheme) -> Sketch:
        trials = [trial(scene, scheme, gain, loudness[gain], components) for gain in gains]
        return max((improve(scene, each) for each in _contenders(trials)), key=_merit)

    sketches = [best_gain(scheme) for scheme in schemes if scheme != "constant"]
    steady = _exact(scene, best_gain("constant"))
    finalists = [_exact(scene, each) for each in _contenders(sketches)]
    return Choice(
        max(finalists + [steady] * ("constant" in schemes), key=_merit),
        steady,
        "constant" in schemes,
    )


def _contenders(sketches: Sequence[Sketch]) -> list[Sketch]:
    top = max((each.bound for each in sketches), default=0.0)
    return [each for each in sketches if each.bound >= min(top, _HOPELESS * top)]


def _exact(scene: Scene, rough: Sketch) -> Sketch:
    mark, blocks = rough.mark, rough.blocks
    posterior = Posterior(
        equations(scene.host, scene.scores.ravel(), blocks, mark.scheme), mark.scale
    )
    mark = replace(mark, patterns=posterior.mean, error_lags=posterior.error_lags())
    cost = bit_cost(scene, mark.scheme, blocks, rough.gains)
    return replace(rough, mark=mark, bound=posterior.log_evidence - cost)


def _merit(candidate: Sketch) -> float:
    """The bound, less a handicap for each freedom that a constant mark does not have."""
    mark = candidate.mark
    bound = candidate.bound - _MARGIN * (mark.gain != "none")
    if mark.scheme != "constant":
        bound -= _MARGIN + _MISFIT * max(bound, 0)
    if mark.scheme == "two-pattern":
        # The predictor learns part of a short block's mark, which a second pattern makes up for.
        bound -= _MARGIN + (_MISFIT + 0.3 / mark.block) * max(bound, 0)
    return bound
