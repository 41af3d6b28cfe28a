"""The adaptive method for blocks that come without their neighbours, and the verdict on them."""

from markleak.inference.bare.attack import judged, run_adaptive

__all__ = ["judged", "run_adaptive"]
