"""The attacker of a watermarker, who has its code and some marked files, and nothing else.

`study` calls the scheme with other keys. Each of the `attacks` then turns intercepted files into a
`StolenMark`, and `payloads` relates that mark's symbols to the payload. Nothing here can import the
judge, which alone holds the audited key and the hosts.
"""
