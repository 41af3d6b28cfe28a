"""What to change. Each piece of advice rests on something that this audit found."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from markleak.auditing.findings import THREATS, SchemeProfile, Threat
from markleak.auditing.results import Audit
from markleak.report.threat_tables import block_name
from markleak.report.threat_verdicts import verdicts


@dataclass(frozen=True)
class Advice:
    """A change, what was found that calls for it, how to make it, and the threats it aims at."""

    change: str
    because: str
    how: str
    threats: tuple[Threat, ...]


def advice(audit: Audit) -> list[Advice]:
    """The most basic fault comes first. A trait that no attack could use calls for no change."""
    judged, found = verdicts(audit), audit.worst
    if not judged or found is None or found.profile is None:
        return []
    shown = [each.threat for each in judged if each.status in ("achieved", "in part")]
    pieces = list(_on_the_key(found.profile, found.threats))
    for piece in (*_on_the_mark(found.profile), *_on_the_payload(found.payload_bits)):
        if aims := tuple(threat for threat in piece.threats if threat in shown):
            pieces.append(replace(piece, threats=aims))
    if any(each.status == "fragile" for each in judged):
        pieces.append(
            Advice(
                "Make the mark sturdier",
                "An ordinary distortion takes it off, with no secret at all.",
                "If it is meant to last, raise its strength, spread each bit over more samples, or "
                "move it to lower frequencies. A sturdier mark is often easier to learn.",
                ("remove",),
            )
        )
    return pieces


def _on_the_key(profile: SchemeProfile, threats: tuple[Threat, ...]) -> Iterator[Advice]:
    if not profile.key_matters:
        yield Advice(
            "Give the scheme a key",
            "Different keys gave the same mark.",
            "Draw the carriers, their places and any dither from a secret key. Until then, no "
            "other change can help against someone who has the code.",
            threats,
        )
    elif profile.guesses_read:
        yield Advice(
            "Make a wrong key fail",
            f"Of {profile.guesses} guessed keys, {profile.guesses_read} read the mark.",
            "Let the key decide more of the mark, so that two keys give unrelated ones.",
            threats,
        )


def _on_the_mark(profile: SchemeProfile) -> Iterator[Advice]:
    if profile.scrambles:
        yield Advice(
            "Key the mark, and not only the payload",
            "A wrong key reads the same scrambled payload from every file.",
            "Whoever has the code can handle the scrambled bits without knowing what they mean. "
            "Draw the carriers or the quantiser's dither from the key as well.",
            THREATS,
        )
    if profile.family == "quantiser":
        yield Advice(
            "Hide what is quantised",
            "The mark moves a feature of each block onto a comb, whose step the code gives away.",
            "The comb's phase in each block can be measured, copied or erased. Quantise a keyed "
            "projection of the block, with a dither that is fresh for each file.",
            THREATS,
        )
    if profile.family in ("pattern", "spectrum"):
        spectral = profile.family == "spectrum"
        where = " in the spectrum" * spectral
        likeness = profile.in_spectrum if spectral else profile.in_samples
        yield Advice(
            "Use a fresh pattern for each file",
            f"One key's marks in different files correlate by {likeness:.2g}{where}.",
            "Draw it from the key and a nonce, or a robust fingerprint of the host, so that files "
            "have nothing in common to pool. examples/fresh_key.py shows one way.",
            THREATS,
        )
        if profile.block:
            yield Advice(
                "Do not repeat the pattern within a file",
                f"It repeats in blocks of {block_name(profile.block)}.",
                "Each block is another look at the secret, even under a fresh key for each file. "
                "Give each block a carrier of its own; docs/defences.md has what that costs.",
                THREATS,
            )
    if profile.public_layout and profile.key_matters:
        yield Advice(
            "Let the key place the bits",
            "Each bit lies in the same samples under every key.",
            "That lets an attacker learn and change one bit at a time. Draw the layout from the "
            "key, or spread every bit over the whole file.",
            ("read", "forge"),
        )


def _on_the_payload(bits: int) -> Iterator[Advice]:
    yield Advice(
        "Bind the mark to its host",
        "The decoder accepted some or all of a mark that was moved to another host.",
        "Put a keyed hash of the host's fingerprint into the payload, and check it when decoding."
        if bits
        else "Draw the mark from a keyed fingerprint of the host, so that it fits no other.",
        ("copy",),
    )
    yield Advice(
        "Authenticate the payload",
        "The decoder returned some or all of the bits that the attacker had chosen.",
        "Add a keyed checksum, and refuse a payload that fails it. This audit draws payloads at "
        "random, so it cannot see one that you add outside the scheme.",
        ("forge",),
    )
    yield Advice(
        "Encrypt the payload",
        "The attacker could tell some or all of its bits without the key.",
        "With a nonce for each file, bits that are read say little. They can still be erased.",
        ("read",),
    )
