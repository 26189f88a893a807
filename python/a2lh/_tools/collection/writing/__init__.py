"""The one way from rows to the file: read, extract, encode, commit."""
