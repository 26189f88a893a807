"""The exact Hamming index. It imports NumPy only, so that a search service starts fast."""
