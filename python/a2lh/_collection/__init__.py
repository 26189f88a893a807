"""Records, their codes and their vectors in one SQLite file, and the search over them."""

COLLECTION_FILE = "collection.a2lh"
