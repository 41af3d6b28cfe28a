"""Keys, schemes, defences, text and embedding. It knows nothing of inference."""
