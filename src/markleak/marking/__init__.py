"""Keys, schemes and defences: what the holder of a secret can do."""
