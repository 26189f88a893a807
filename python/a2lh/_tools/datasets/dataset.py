"""What `load_dataset` returns, with the record of what became of each variable, and why."""

import enum
from dataclasses import dataclass, field

from scipy import sparse

from a2lh._base.for_tools import Array, Matrix, WithDefaults, public
from a2lh._data.for_tools import Labels, parse_labels


class Role(enum.Enum):
    FEATURES = "features"
    LABELS = "labels"
    CLASS_NAMES = "class names"
    IDS = "ids"
    SPLIT = "split"
    UNUSED = "unused"


@dataclass(frozen=True)
class Finding:
    """The role that one variable was given, and a sentence that explains it."""

    role: Role
    text: str
    notable: bool = False  # Whether a user should hear of it without asking.

    @classmethod
    def unused(cls, reason: str) -> "Finding":
        return cls(Role.UNUSED, f"left out: {reason}")


@public()
@dataclass(frozen=True, repr=False, eq=False)
class Dataset(WithDefaults):
    """Features, labels and splits of the same items.

    Attributes
    ----------
    features : dict of modality name to matrix of shape (n_items, n_features)
        What `A2LH.fit` takes as X.
    labels : 0/1 matrix of shape (n_items, n_classes), or None
        Sparse if it would be very large.
    splits : dict of "train", "query" or "database" to row numbers
        Those that the files have.
    classes : array of shape (n_classes,), or None
        The id or name of each column of ``labels``.
    ids : array of shape (n_items,), or None
        The items' ids, if a table had them.
    columns : dict of modality name to list of str
        The names of the features, where a table had them.
    notes : dict of variable name to str
        How each variable was understood, or why it was left out.
    named_classes : bool
        Whether ``classes`` came from the files, and do not just number a 0/1 matrix's columns.
    findings : dict of variable name to record
        The same as ``notes``, for programs: each record has a ``role`` and a ``text``.
    present : dict of modality name to boolean array of shape (n_items,)
        For each modality that some items lack, which items have it. `A2LH.fit` takes this.

    Examples
    --------
    >>> dataset = Dataset({"image": np.ones((3, 8))}, labels=np.eye(3))
    >>> len(dataset)
    3
    """

    features: dict[str, Matrix]
    labels: Matrix | None = None
    splits: dict[str, Array] = field(default_factory=dict)
    classes: Array | None = None
    ids: Array | None = None
    columns: dict[str, list[str]] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)
    named_classes: bool = False
    findings: dict[str, Finding] = field(default_factory=dict)
    present: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        matrices = [m for m in (*self.features.values(), self.labels) if m is not None]
        return int(matrices[0].shape[0]) if matrices else 0

    def __repr__(self) -> str:
        widths = {name: matrix.shape[1] for name, matrix in self.features.items()}
        sizes = {name: len(rows) for name, rows in self.splits.items()}
        return f"<Dataset of {len(self):,} items, features {widths}, splits {sizes}>"


def training_rows(dataset: Dataset) -> Array | None:
    """The rows to fit on. A file with a database and no training set means them to be one."""
    return dataset.splits.get("train", dataset.splits.get("database"))


def labels_of(dataset: Dataset) -> Labels:
    if dataset.labels is None:
        raise ValueError(
            "the data has no labels: add their file, or name their variable with `labels=`. "
            f"The variables are {', '.join(dataset.notes)}"
        )
    if dataset.classes is None:
        return parse_labels(dataset.labels)
    # As a dense matrix, a single column would be read as class ids.
    one_column = len(dataset.classes) == 1
    labels = parse_labels(sparse.csr_array(dataset.labels) if one_column else dataset.labels)
    named = dataset.named_classes or dataset.classes.tolist() != labels.classes.tolist()
    return Labels(labels.indicator, dataset.classes) if named else labels
