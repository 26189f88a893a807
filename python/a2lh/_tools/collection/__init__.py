"""Records, their codes and their vectors in one SQLite file, and the search over them."""

from a2lh._base.for_tools import require_usual

require_usual("a collection", "scipy")

COLLECTION_FILE = "collection.a2lh"
