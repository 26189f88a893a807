"""The serving half of a model: from rows to codes. It knows nothing of learning."""
