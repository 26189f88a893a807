"""Codes, labels, matrices and modalities as the other layers take them, and blocks of them."""
