"""How close an estimate is to the truth."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from math import nan, perm
from statistics import NormalDist

import numpy as np

from markleak.arrays import Array, Bits, Floats
from markleak.channels import directions, unit_ratio
from markleak.errors import InputError
from markleak.estimate import Estimate, FileSpan
from markleak.grid import Shape, describe_shape
from markleak.modulation import Modulation, follows_loudness
from markleak.placement import placed
from markleak.secret import Secret, for_its_file
from markleak.types import PICTURE_CHANNELS

BEYOND_CHANCE = 1e-4
"""The p-value under which two lists of bits count as related."""


@dataclass(frozen=True, kw_only=True, repr=False)
class Score:
    """An estimate against its secret. What cannot be compared is NaN, and a note says why.

    With several carriers, each true one is paired with the estimated one that suits it, and the
    figures are over all the true ones. One without a partner counts as a key and bits of zeros.

    Attributes
    ----------
    bit_error_rate, n_bits
        The share of wrong bits, and how many were compared.
    p_value
        The chance that unrelated bits agree as well, allowing for each alignment that was tried.
    key_error, key_correlation
        ‖ŵ − w‖ / ‖w‖, and the cosine of the angle between ŵ and w, averaged over the carriers.
    key_zero_error
        The same error for key_zero, where the secret has one.
    coverage
        The share of the key's samples that lie in their 95% intervals.
    exact
        Whether the estimate, rounded to whole sample units, equals the key everywhere.
    swapped
        Whether the estimate's two patterns, and so its bits, were exchanged to match. With
        several carriers, whether those of the first true one were.
    subspace_overlap
        The share of the true carriers' span that lies in the span of the estimated ones. It is
        the figure to go by where the carriers are not separated.
    """

    bit_error_rate: float = nan
    n_bits: int = 0
    p_value: float = nan
    key_error: float = nan
    key_correlation: float = nan
    key_zero_error: float = nan
    coverage: float = nan
    exact: bool = False
    swapped: bool = False
    subspace_overlap: float = nan
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return (
            f"Score(bit_error_rate={self.bit_error_rate:.4g}, key_error={self.key_error:.4g}, "
            f"key_correlation={self.key_correlation:.4g}, coverage={self.coverage:.3g}, "
            f"exact={self.exact}" + (f", notes={self.notes})" if self.notes else ")")
        )


@dataclass(frozen=True, eq=False)
class Pairing:
    """For each true carrier, its estimated partner or −1, and whether that one's bits are swapped.

    `tries` is the number of pairings that could have been chosen.
    """

    partners: Array
    swapped: Array
    tries: int

    @classmethod
    def best(cls, cosines: Floats, symmetric: bool) -> "Pairing":
        """From the cosines between what the carriers' bits change, as (true, estimated)."""
        likeness = np.abs(cosines) if symmetric else cosines
        true, found = np.zeros((2, 1), int)
        if cosines.size > 1:
            from scipy.optimize import linear_sum_assignment

            true, found = linear_sum_assignment(likeness, maximize=True)
        partners, swapped = np.full(len(cosines), -1), np.zeros(len(cosines), bool)
        partners[true], swapped[true] = found, symmetric & (cosines[true, found] < 0)
        tries = perm(max(cosines.shape), len(true)) * (1 + symmetric) ** len(true)
        return cls(partners, swapped, tries)

    def ordered(self, stack: Array) -> Array:
        """An estimate's (K, ...) stack in the order of the true carriers, with zeros for misses."""
        return np.concatenate([stack, np.zeros_like(stack[:1])])[self.partners]


def score(estimate: Estimate, secret: Secret | Sequence[Secret]) -> Score:
    """Compare an estimate with its secret, or with one secret for each pooled file.

    "on-off" is scored as it stands. "antipodal" is scored up to a sign and "two-pattern" up to a
    swap, which key and bits share. Where the secret names no scheme, the estimate's decides.
    """
    secrets = list(secret) if isinstance(secret, list | tuple) else [secret]
    truths = [each for each in secrets if isinstance(each, Secret)]
    if not isinstance(estimate, Estimate) or not truths or len(truths) < len(secrets):
        raise InputError(
            "score takes an Estimate, and then a Secret or a list of them: "
            "Estimate.load and Secret.load read them from files"
        )
    truth = truths[0]
    if any(len(each.carriers) != len(truth.carriers) for each in truths):
        raise InputError("the secrets differ in their number of carriers: give those of one key")
    if estimate.domain != "samples":
        note = "A key in the spectrum cannot be compared with a secret, whose key is in samples."
        return Score(notes=(note,))
    if rescaled := _is_rescaled(estimate, truth):
        estimate = _stretched(estimate, truth.block)
    open_question = truth.scheme_inferred and truth.scheme == "on-off"
    scheme = estimate.scheme if open_question else truth.scheme
    symmetric = Modulation(scheme).symmetric

    keys, pairing = _score_keys(estimate, for_its_file(truth), symmetric)
    bits = compare_bits(estimate, truths, pairing)
    notes = [*keys.notes, *bits.notes]
    if rescaled:
        notes.append("The picture was rescaled, so its key is stretched to the secret's block.")
    found, true = len(estimate.carriers), len(truth.carriers)
    if estimate.verdict == "none":
        notes.insert(0, "The attack found no mark, so these figures score a guess.")
    elif found != true:
        outcome = "the rest count as misses" if found < true else "the best are used"
        notes.append(f"Carriers: the estimate has {found} and the secret {true}, so {outcome}.")
    blind = np.count_nonzero(estimate.bit_probability == 0.5)
    if estimate.verdict == "message" and bits.count and blind > estimate.n_blocks / 100:
        notes.append(
            f"{blind} blocks give no evidence, as when transparent or silent: they are guesses."
        )
    if truth.defence == "key-per-block":
        notes.append("Each block has its own key, so there is no one key to find.")
    if truth.defence == "key-per-file" and max(len(truths), len(estimate.files)) > 1:
        notes.append("Each file has its own key, and the estimate is compared with the first.")
    if truth.defence == "circular":
        notes.append(
            "Any basis of a circular mark's subspace fits it, and correlates with its carriers by "
            "chance: go by the subspace overlap."
        )
    return replace(
        keys,
        bit_error_rate=bits.error_rate,
        n_bits=bits.count,
        p_value=bits.p_value,
        notes=tuple(notes),
    )


def _is_rescaled(estimate: Estimate, secret: Secret) -> bool:
    """Whether it has a fractional period, or the secret's blocks and key at another whole size."""
    if len(secret.block) != 2 or {estimate.placement, secret.placement} != {"tiled"}:
        return False
    if estimate.period:
        return True
    same_counts = any(span.counts == secret.counts for span in estimate.files)
    if not same_counts or estimate.block == secret.block or estimate.key.ndim != secret.key.ndim:
        return False
    key = _unit(placed(estimate.key, secret.key.shape, "stretched").reshape(1, -1))
    cosines = _unit(secret.carriers.reshape(-1, key.size)) @ key.T
    # Three deviations of the cosine between unrelated keys.
    return bool(np.abs(cosines).max() > 3 / np.sqrt(key.size))


def _stretched(estimate: Estimate, block: tuple[int, ...]) -> Estimate:
    """The estimate with its patterns on another block, and no intervals."""
    shape = (*block, *estimate.key.shape[2:])
    carriers, zero = (placed(k, shape, "stretched") for k in (estimate.carriers, estimate.key_zero))
    unknown = np.full_like(carriers, nan)
    return replace(
        estimate,
        block=block,
        key=carriers[0],
        key_zero=zero,
        key_sd=unknown[0],
        carriers=carriers,
        carrier_sd=unknown,
    )


def _score_keys(estimate: Estimate, secret: Secret, symmetric: bool) -> tuple[Score, Pairing]:
    unpaired = Pairing.best(np.zeros((len(secret.carriers), len(estimate.carriers))), symmetric)
    empty = not estimate.key.any() and not estimate.key_zero.any()
    if empty and estimate.key.shape != secret.key.shape:
        return Score(key_error=1.0, key_correlation=0.0, subspace_overlap=0.0), unpaired
    stacks = _in_common_terms(_with_intervals(estimate), _states(secret), estimate, secret)
    if stacks is None:
        mine, its = (describe_shape(each.key.shape) for each in (estimate, secret))
        note = f"A key of {mine} cannot be compared with the secret's {its}."
        return Score(notes=(note,)), unpaired
    size = stacks[0][0].size
    found, (w, w_zero) = stacks[0].reshape(4, -1, size), stacks[1].reshape(2, -1, size)
    # A key on a grid that is a little off is shifted, and its bits are still that carrier's.
    shifted = estimate.offset != secret.offset and estimate.block == secret.block
    cosines = _cosines(w - w_zero, found[0] - found[1], secret.block if shifted else ())
    pairing = Pairing.best(cosines, symmetric)
    paired, ordered = pairing.partners >= 0, np.array([pairing.ordered(each) for each in found])

    notes: tuple[str, ...] = ()
    if _is_placed(estimate, secret):
        shape = describe_shape(estimate.block)
        notes += (f"The true key is compared as it lies on the estimate's {shape} samples.",)
    if estimate.gain == secret.gain and np.array_equal(estimate.mask, secret.mask):
        relative = follows_loudness(secret.gain)
        unit = 1.0 if relative else unit_ratio(estimate.full_scale, secret.full_scale)
    else:
        unit = _norm(w[paired]) / (_norm(ordered[0]) or _norm(w[paired]) or 1)
        notes += ("The keys have different gains, so they are compared at equal norm.",)
    key, key_zero, below, above = unit * ordered
    for k in np.flatnonzero(pairing.swapped):
        key[k], key_zero[k] = np.array(
            [key_zero[k], key[k]] if key_zero[k].any() else [-key[k], key_zero[k]]
        )
        below[k], above[k] = np.negative([above[k], below[k]])
    correlation = float(np.vecdot(_unit(key), _unit(w)).mean())
    if secret.scheme_inferred and correlation > 0.9 and not 0.5 < _norm(key) / _norm(w) < 2:
        notes += (
            f"The estimate is {_norm(key) / _norm(w):.3g} times the secret's key, so the key error "
            "mostly measures scale: give the key as it was added, in the file's sample units.",
        )
    slack = 1e-9 * np.abs(w).max()
    inside = (key + np.minimum(below, above) - slack <= w) & (
        w <= key + np.maximum(below, above) + slack
    )
    scored = Score(
        key_error=_norm(key - w) / _norm(w) if w.any() else nan,
        key_correlation=correlation,
        key_zero_error=_norm(key_zero - w_zero) / _norm(w_zero) if w_zero.any() else nan,
        coverage=float(inside.mean()) if key.any() and not np.isnan(above).any() else nan,
        exact=bool(np.array_equal(np.rint(key), w)),
        swapped=bool(pairing.swapped[0]),
        subspace_overlap=_overlap(_unit(found[0]), _unit(w)),
        notes=notes,
    )
    return scored, pairing


def _states(mark: Secret | Estimate) -> Floats:
    """What bit 1 adds on each carrier, and then what bit 0 adds, as (2·K, *key.shape)."""
    zeros = Modulation(mark.scheme).zeros(mark.carriers, mark.key_zero)
    return np.concatenate([mark.carriers, zeros])


def _with_intervals(estimate: Estimate) -> Floats:
    """`_states`, and then the steps from each carrier to the two ends of its 95% intervals."""
    above = NormalDist().inv_cdf(0.975) * estimate.carrier_sd
    below = -above
    below[0], above[0] = np.subtract(estimate.key_interval(), estimate.key)
    return np.concatenate([_states(estimate), below, above])


def _unit(rows: Floats) -> Floats:
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    return np.asarray(rows / np.where(norms, norms, 1))


def _cosines(true: Floats, found: Floats, block: Shape) -> Floats:
    """Between two sets of rows, each pair at the cyclic shift of `block` where it is largest."""
    if not block:
        return _unit(true) @ _unit(found).T
    axes = tuple(range(1, 1 + len(block)))
    its, mine = (
        np.fft.fftn(_unit(x).reshape(len(x), *block, -1), axes=axes) for x in (true, found)
    )
    shifts = (np.fft.ifftn(np.vecdot(mine, each), axes=axes).real for each in its)
    return np.array([[max(pair.min(), pair.max(), key=abs) for pair in row] for row in shifts])


def _overlap(found: Floats, true: Floats) -> float:
    """The mean squared cosine of the principal angles from one set of rows to the other's span."""
    inner, outer = (np.linalg.pinv(each @ each.T, 1e-10) for each in (found, true))
    cross = true @ found.T
    return float(np.trace(outer @ cross @ inner @ cross.T)) / len(true)


def _is_placed(estimate: Estimate, secret: Secret) -> bool:
    """Whether both are keys for a whole file, and of different sizes."""
    whole = secret.placement != "tiled" or secret.scheme_inferred
    alike = len(estimate.block) == len(secret.block)
    return whole and alike and estimate.placement != "tiled" and estimate.block != secret.block


def _in_common_terms(
    found: Floats, true: Floats, estimate: Estimate, secret: Secret
) -> tuple[Floats, Floats] | None:
    """Two stacks of patterns in one shape and one colour space, where that is possible."""
    if _is_placed(estimate, secret):
        placement = estimate.placement if secret.placement == "tiled" else secret.placement
        true = placed(true, (*estimate.block, *secret.key.shape[2:]), placement)
    if len(estimate.block) == 1 or len(secret.block) == 1:
        # Bare blocks have a flat key.
        return (found.reshape(-1, *true.shape[1:]), true) if found[0].size == true[0].size else None
    channels = {estimate.channel, secret.channel}
    unstated = secret.scheme_inferred and found.ndim == true.ndim
    if len(channels) > 1 and channels <= set(PICTURE_CHANNELS) and not unstated:
        found, true = _in_rgb(found, estimate.channel), _in_rgb(true, secret.channel)
    if found.ndim != true.ndim or any(np.mod(true.shape[1:], found.shape[1:])):
        return None
    # A smaller block that tiles the true one describes the same pattern.
    found = np.tile(found, (1, *np.floor_divide(true.shape[1:], found.shape[1:])))
    if secret.scheme == "constant":
        # Without switching, a grid has no edges, and each offset is as good as any other.
        found = np.roll(found, np.subtract(estimate.offset, secret.offset), axis=(1, 2))
    return found, true


def _in_rgb(patterns: Floats, channel: str) -> Floats:
    return patterns if channel == "rgb" else patterns[..., None] * directions("rgb", 3, channel)[0]


def _norm(pattern: Floats) -> float:
    return float(np.linalg.norm(pattern))


# Lining up estimated bits with true ones, and how unlikely their agreement is by chance.
@dataclass(frozen=True)
class Agreement:
    error_rate: float = nan
    count: int = 0
    p_value: float = nan
    notes: tuple[str, ...] = ()


def agreement(found: Bits, true: Bits, tries: int = 1) -> Agreement:
    """Compare the bits that both have, allowing for `tries` ways of lining them up.

    They are shaped (blocks,) or (blocks, carriers). The p-value is Fisher's exact one, so that
    guessing the commoner bit earns nothing.
    """
    count = min(len(found), len(true))
    if not count:
        return Agreement()
    found, true, count = found[:count], true[:count], found[:count].size
    both, ones, guessed = (int(np.count_nonzero(bits)) for bits in (found & true, true, found))
    chance = _chance_of_overlap(both, count, ones, guessed)
    return Agreement(float(np.mean(found != true)), count, min(1.0, tries * chance))


def _chance_of_overlap(both: int, count: int, ones: int, guessed: int) -> float:
    """The upper tail of the hypergeometric law. Importing scipy.stats would add a second."""
    from scipy.special import gammaln

    def log_choose(n: int, k: Array | int) -> Floats:
        return np.asarray(gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1))

    overlaps = np.arange(both, min(ones, guessed) + 1)
    ways = log_choose(ones, overlaps) + log_choose(count - ones, guessed - overlaps)
    return float(np.exp(ways - log_choose(count, guessed)).sum())


def compare_bits(estimate: Estimate, secrets: Sequence[Secret], pairing: Pairing) -> Agreement:
    """Match each secret with the estimate's file in the same place."""
    if not estimate.separated:
        note = "The carriers were not separated: they have no bits, and only their span counts."
        return Agreement(notes=(note,))
    block = secrets[0].block
    bare = min(len(block), len(estimate.block)) == 1 and estimate.key.size == secrets[0].key.size
    if estimate.block != block and not bare and not _is_placed(estimate, secrets[0]):
        return Agreement(notes=("The blocks differ in shape, so their bits cannot be compared.",))
    found: Bits = (pairing.ordered(estimate.carrier_bits.T).T ^ pairing.swapped).astype(np.uint8)
    tries = pairing.tries
    spans: Sequence[FileSpan] = estimate.files
    truths = [(secret.carrier_bits, secret.counts) for secret in secrets]
    if not spans or (len(secrets) == 1 and len(secrets[0].bits) == len(found) and len(spans) > 1):
        spans = [FileSpan("the input", (len(found),))]
        truths = [(np.concatenate([secret.carrier_bits for secret in secrets]), ())]

    pairs, notes, start = [], [], 0
    for span, (true, counts), secret in zip(spans, truths, secrets, strict=False):
        part, start = slice(start, start + span.n_blocks), start + span.n_blocks
        own, counts = found[part], counts or (len(true),) * (len(span.counts) == 1)
        left_out = span.mark_found is False and (estimate.carrier_probability[part] == 0.5).all()
        if left_out and estimate.verdict != "none":
            notes.append(f"The mark was not found in {span.name}, so its bits are left out.")
            continue
        if len(counts) == len(span.counts) and len(true):
            own, true = own.reshape(*span.counts, -1), true.reshape(*counts, -1)
            # A list of bits with no counts may stop short of the last block.
            same_extent = span.counts == counts or not secret.counts
            shift, places = line_up(own, true, moved=not same_extent)
            if not same_extent or any(shift):
                how = "cropped or padded, so its bits are compared where they fit best"
                notes.append(f"{span.name} is {how}.")
            mine, its = overlap(own.shape[:-1], counts, shift)
            own, true = (each.reshape(-1, each.shape[-1]) for each in (own[mine], true[its]))
            tries *= places
        elif len(own) != len(true) and (counts or len(true) > len(own)):
            notes.append(f"{span.name} has {len(own)} blocks, but its secret has {len(true)} bits.")
            continue
        shared = min(len(own), len(true))
        pairs.append((own[:shared], true[:shared]))
    if not pairs:
        return Agreement(notes=tuple(notes))
    own, true = (np.concatenate(side) for side in zip(*pairs, strict=True))
    result = agreement(own, true, tries)
    if len(own) < len(found):
        notes.append(f"The secret covers {len(own)} of the {len(found)} blocks.")
    return replace(result, notes=tuple(notes))


def line_up(found: Bits, true: Bits, *, moved: bool) -> tuple[Shape, int]:
    """Where the first of the bits that were found lies among the true ones, and the places tried.

    Each is shaped (*counts, K). The place is negative after a lead-in. Unless the file is known to
    have `moved`, it is the start, until another is beyond chance where the start is not.
    """
    ours, theirs = found.shape[:-1], true.shape[:-1]
    start = (0,) * len(ours)

    def chance(shift: Shape, tries: int) -> float:
        mine, its = overlap(ours, theirs, shift)
        return agreement(found[mine].ravel(), true[its].ravel(), tries).p_value

    if not moved and chance(start, 1) < BEYOND_CHANCE:
        return start, 1
    from scipy import fft

    size, axes = np.add(ours, theirs) - 1, tuple(range(len(ours)))
    mine, its = (fft.rfftn(2 * each.astype(np.float32) - 1, size, axes) for each in (found, true))
    matches = np.roll(fft.irfftn(np.vecdot(mine, its), size), np.subtract(ours, 1), axes).round()
    shifts = [np.arange(1 - one, other) for one, other in zip(ours, theirs, strict=True)]
    lengths = [
        np.minimum(s + a, b) - s.clip(min=0) for s, a, b in zip(shifts, ours, theirs, strict=True)
    ]
    shared = reduce(np.multiply.outer, lengths)
    # Most of the smaller of the two must be covered.
    allowed = 2 * shared > shared.max()
    best = np.unravel_index(np.where(allowed, matches / np.sqrt(shared), -np.inf).argmax(), size)
    shift, places = (
        tuple(int(s[at]) for s, at in zip(shifts, best, strict=True)),
        int(allowed.sum()),
    )
    return (shift, places) if moved or chance(shift, places) < BEYOND_CHANCE else (start, 1)


def overlap(ours: Shape, theirs: Shape, shift: Shape) -> tuple[tuple[slice, ...], ...]:
    """Each grid's index of the blocks that both have, if ours starts at `shift` in theirs."""
    ends = [(max(at, 0), min(at + a, b), at) for a, b, at in zip(ours, theirs, shift, strict=True)]
    mine = tuple(slice(low - at, high - at) for low, high, at in ends)
    return mine, tuple(slice(low, high) for low, high, _ in ends)
