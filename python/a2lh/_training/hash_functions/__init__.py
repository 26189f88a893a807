"""Step two of the paper: regressions from each modality's features to the codes."""
