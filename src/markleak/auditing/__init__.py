"""The audit: mark the user's own media, attack the saved files, and measure what leaks.

`running` takes the `cases` in turn. A case marks the `hosts` with one of the `markers` or a
`plugin_marker`, perhaps applies one of the `distortions`, attacks the files, and tries the
`threats` with the estimate. Its rows make up the `results`, which `record` turns into plain values.
"""
