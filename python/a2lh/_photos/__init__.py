"""`PhotoCollection`, a collection with fixed columns. PyTorch and Pillow are imported on use."""
