"""Step one of the paper: learning the codes. docs/internals/method.md derives it.

Symbols are the paper's, with items as columns. Three more appear throughout:

F   The factor of the similarity, S = FᵀDF: unit-length label vectors, and then a row of ones.
P   The label side of the similarity term: RL, or B in variant M.
Z   The rows F, B, φ_1 … φ_M stacked. U = AZ for a small matrix A, so U itself is never formed.

A name like ``UF`` is the product UFᵀ. Only such products reach the solver, and they add up over
blocks of items.
"""
