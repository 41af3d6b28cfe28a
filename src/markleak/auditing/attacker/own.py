"""Marks that the attacker makes, on their own hosts and with their own keys."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle

import numpy as np

from markleak.arrays import Array, Bits, Floats
from markleak.auditing.watermarker import KEYS, Watermarker


@dataclass(frozen=True, eq=False)
class OwnMarks:
    """Some hosts under one key, with one payload. Nothing is embedded until it is asked for."""

    scheme: Watermarker
    hosts: Sequence[Array]
    key: int
    payload: Bits

    @classmethod
    def drawn(
        cls, scheme: Watermarker, hosts: Sequence[Array], rng: np.random.Generator
    ) -> "OwnMarks":
        return cls(scheme, hosts, int(rng.integers(KEYS)), scheme.draw_payloads(1, rng)[0])

    @cached_property
    def files(self) -> list[Array]:
        return [self.scheme.embed(host, self.payload, self.key) for host in self.hosts]

    @cached_property
    def marks(self) -> list[Floats]:
        """What each host has gained, as (*shape, channels)."""
        real = self.scheme.format.real
        return [real(new) - real(old) for old, new in zip(self.hosts, self.files, strict=True)]

    def on(self, host: Array, payload: Array | None = None) -> "OwnMarks":
        """The same key on one other host, perhaps with another payload."""
        bits = self.payload if payload is None else payload.astype(np.uint8)
        return replace(self, hosts=[host], payload=bits)

    def other_keys(self, count: int, rng: np.random.Generator) -> list["OwnMarks"]:
        """More keys, each with a payload of its own and the next of the hosts."""
        hosts = cycle(self.hosts)
        return [self.drawn(self.scheme, [next(hosts)], rng) for _ in range(count)]


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def cosine(one: Floats, other: Floats) -> float:
    """The correlation about zero, or 0 if either is all zeros."""
    return float(np.mean(one * other)) / (rms(one) * rms(other) or 1)
