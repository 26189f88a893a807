"""Measures of how well codes rank a database."""
