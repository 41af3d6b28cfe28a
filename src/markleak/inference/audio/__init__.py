"""The adaptive attack on sound. docs/audio.md gives the model; this package sees arrays only."""
