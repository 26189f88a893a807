"""Codes that keep an item's content beside its labels. docs/method.md gives the objective."""
