"""The attack: one pipeline, and a domain for each kind of input. It never sees a secret."""
