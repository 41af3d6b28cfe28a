"""The adaptive method for pictures and video frames. `docs/adaptive.md` states the model."""
