"""Readers that turn the bytes of one file format into tables or named arrays."""
