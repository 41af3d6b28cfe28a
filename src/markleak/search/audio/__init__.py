"""The search in audio: `periods` proposes grids, `grids` fits them, and `evidence` tests them."""
