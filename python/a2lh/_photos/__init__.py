"""The parts of a photo collection. PyTorch and Pillow are imported on use."""
