"""Experiments that fit models and score them, and their reports."""

from a2lh._base.extras import require_usual

require_usual("an evaluation", "scipy", "sklearn")
