"""The adaptive attack on images and video: a search on a bounded pilot, then passes over all."""

from markleak.api.pictures.attack import attack_pictures

__all__ = ["attack_pictures"]
