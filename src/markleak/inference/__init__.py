"""Models that infer a key and bits from samples. They see no file and no secret."""
