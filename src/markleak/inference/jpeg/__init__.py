"""A mark that went through JPEG on its own grid, seen through the quantiser.

A coefficient that quantisation set to zero shows nothing of the key, and one that was near a
threshold shows a great deal. No filter on the pixels can tell those apart.
"""
