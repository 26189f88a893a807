"""Choosing each modality's scaling, kernel width and ridge from the data."""
