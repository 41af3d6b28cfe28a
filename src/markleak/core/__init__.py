"""The one model behind the adaptive attack and the key holder's decoder. It knows no medium.

Start with `model`, which has the equation and the `HostModel` protocol, and then read `fit`.
"""
