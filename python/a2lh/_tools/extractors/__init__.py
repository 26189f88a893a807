"""From text and photos to features. PyTorch and Pillow are imported on use."""
