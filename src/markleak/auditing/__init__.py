"""The audit: mark the user's own media, attack the marked files, and measure what leaks.

The threats. A `watermarker` marks `parts` of the hosts for the `judge`, who holds the key. The
`attacker` studies its code and learns from marked files, in the `trials` that `threats` runs, and
those make up the `findings`. The `adapters` present markleak's own schemes as watermarkers.

The key. Where the true key is known, `running` also takes the `cases` in turn. A case marks the
`hosts` with one of the `markers` or a `plugin_marker`, perhaps applies one of the `distortions`,
attacks the files, and tries the estimate's `uses`. Its rows make up the `results`.

Both share the `workers` and the `journal`, and `record` turns both into plain values.
"""
