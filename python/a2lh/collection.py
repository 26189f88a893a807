"""From a table of text, photos or vectors to a working search."""

from a2lh._tools.collection.collection import Collection
from a2lh._tools.collection.searching.search import Hit

__all__ = ["Collection", "Hit"]
