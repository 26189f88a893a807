"""From the command line's arguments to data sets, and to a model's input."""

from argparse import Namespace
from pathlib import Path

from a2lh import Encoder
from a2lh._base.for_tools import Array, listing
from a2lh._tools.cli.output import remark
from a2lh._tools.datasets.dataset import Dataset, Role
from a2lh._tools.datasets.formats.tables import TableOptions
from a2lh._tools.datasets.loading import load_dataset
from a2lh._tools.datasets.selection import Selection, for_model, select


def paths_of(arguments: Namespace) -> list[Path]:
    return [_name_and_path(text)[1] for text in arguments.data]


def read(arguments: Namespace) -> Dataset:
    sources = [{name: path} if name else path for name, path in map(_name_and_path, arguments.data)]
    options = ("features", "labels", "items", "id_column", "header", "encoding", "decimal")
    dataset = load_dataset(sources, **{option: getattr(arguments, option) for option in options})
    if arguments.run != "info:run":
        findings = dataset.findings.items()
        unused = [name for name, found in findings if found.role is Role.UNUSED]
        if unused:
            remark(f"not using {listing(unused, 6)}; a2lh info says why")
        for name, found in findings:
            if found.notable:
                remark(f"{name} is {found.text}")
    return dataset


def table_options(arguments: Namespace) -> TableOptions:
    return TableOptions(
        arguments.header, arguments.encoding, arguments.decimal, arguments.id_column
    )


def select_for(encoder: Encoder, arguments: Namespace, usual: tuple[str, ...]) -> Selection:
    """The data, under the names of the model's modalities."""
    chosen = select(read(arguments), arguments.split, usual, arguments.use_labels, remark)
    return for_model(chosen, encoder.modalities, arguments.modality, remark)


def numbers_and_names(
    ids: Array | None, otherwise: Array | None
) -> tuple[Array | None, Array | None]:
    """An index's ids are integers. A table's text ids are kept beside them, as names."""
    if ids is not None and ids.dtype.kind == "i":
        return ids, None
    return otherwise, ids


def _name_and_path(text: str) -> tuple[str | None, Path]:
    name, equals, path = text.partition("=")
    return (name, Path(path)) if equals and name and not Path(text).exists() else (None, Path(text))
