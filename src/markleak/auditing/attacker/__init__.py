"""The attacker of a watermarker, who has its code and some marked files, and nothing else.

The `study` makes `own` marks, from which it learns the scheme's `masks`, `spectra`, `combs` and
payload `structure`, and what `guessing` a key is worth. Each of the `attacks` then turns marked
files into a `stolen` mark: of `whole` files in one of two `views`, of `blocks`, or of a
`quantiser`. `payloads` relates that mark's symbols to the payload.

Nothing here can import the judge, which alone holds the audited key and the hosts.
"""
