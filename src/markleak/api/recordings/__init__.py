"""The adaptive attack on recordings: a search on a bounded pilot, then a pass over the rest."""

from markleak.api.recordings.attack import attack_recordings

__all__ = ["attack_recordings"]
