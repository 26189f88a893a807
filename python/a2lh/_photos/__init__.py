"""The parts of a photo collection. PyTorch and Pillow are imported on use."""

COLLECTION_FILE = "collection.a2lh"
