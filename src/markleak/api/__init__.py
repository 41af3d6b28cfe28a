"""The public functions, which join media to marking and to inference."""
