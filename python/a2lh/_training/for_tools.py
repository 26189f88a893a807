"""All that the tools may import from this folder, beside its public names."""

from a2lh._training.content import rotate_to_bits, shared_directions
from a2lh._training.estimator import (
    fit_with_anchors,
    fitted_model,
    model_from_contents,
    model_to_contents,
    record_ids,
)
from a2lh._training.linalg import root_mean_square
from a2lh._training.model import lacks_sums, with_sums, without_sums
from a2lh._training.regression import Ridge
from a2lh._training.statistics import OutputSums, Statistics
from a2lh._training.trials import first_ridge
