"""Experiments that fit models and score them, and their reports."""
