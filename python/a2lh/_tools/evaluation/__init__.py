"""Experiments that fit models and score them, and their reports."""

from a2lh._base.for_tools import require_usual

require_usual("an evaluation", "scipy", "sklearn")
