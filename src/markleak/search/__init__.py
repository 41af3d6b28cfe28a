"""The search for a mark's block, offset and channel, on a sample that fits in memory."""
