"""All that the tools may import from this folder, beside its public names."""

from a2lh._data.blocks import summed
from a2lh._data.codes import (
    check_codes,
    check_n_bits,
    check_space_id,
    from_digits,
    from_integers,
    later_revision,
    words_for,
)
from a2lh._data.labels import Labels, indicator, parse_labels, warn_of_odd_classes
from a2lh._data.matrices import Csr, as_csr, columns_of, join
from a2lh._data.modalities import Presence, check_matrices, check_present
from a2lh._data.texts import text_array
