"""The attacks' accuracy and cost on the user's photographs, and the paper's experiments."""
