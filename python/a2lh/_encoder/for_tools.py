"""All that the tools may import from this folder, beside its public names."""

from a2lh._encoder import storage
from a2lh._encoder.encoder import anchor_counts, classes_of
from a2lh._encoder.feature_map import FeatureMap
from a2lh._encoder.storage import to_contents
