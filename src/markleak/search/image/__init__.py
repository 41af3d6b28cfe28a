"""The search in images: `periods` and `offsets` propose grids, and `grids` fits them."""
