"""Codes that keep content beside the labels. docs/internals/method.md gives the objective."""
