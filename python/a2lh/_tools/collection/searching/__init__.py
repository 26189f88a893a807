"""Filters, the shortlist and its ranking, and duplicates."""
