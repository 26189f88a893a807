"""The ranking refinement, which improves on the paper's hash functions where it can."""
