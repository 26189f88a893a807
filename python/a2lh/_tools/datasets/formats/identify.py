"""Telling a file's format before it is parsed: by its first bytes, or else by its extension."""

import enum
import re
import zipfile
from pathlib import Path

from a2lh._base.for_tools import container
from a2lh._tools.datasets.formats.delimited import IMAGE_NAME


class Format(enum.Enum):
    NPY = "NumPy"
    NPZ = "NumPy archive"
    MATLAB = "MATLAB"
    HDF5 = "HDF5"
    VECS = "TEXMEX vectors"
    SVMLIGHT = "svmlight"
    PARQUET = "Parquet"
    ARROW = "Arrow"
    JSON = "JSON"
    XLSX = "Excel"
    ARFF = "ARFF"
    DELIMITED = "delimited text"


_HDF5 = b"\x89HDF\r\n\x1a\n"
_BY_MAGIC = {
    b"\x93NUMPY": Format.NPY,
    b"MATLAB": Format.MATLAB,
    b"PAR1": Format.PARQUET,
    b"ARROW1": Format.ARROW,
}
_BY_SUFFIX = {".mat": Format.MATLAB, **dict.fromkeys((".fvecs", ".bvecs", ".ivecs"), Format.VECS)}
# Comments may come first in ARFF and svmlight.
_BY_TEXT = {
    r"""\s*(\{\s*["}]|\[\s*[{\[]|\[[-+\d.eE,\s]+(\]\s*$|\]\s*\[|$))""": Format.JSON,
    r"(?i)(\s*%[^\n]*\n)*\s*@relation\b": Format.ARFF,
    r"(\s*#[^\n]*\n)*[-+\d.,]*([ \t]+qid:\d+)?([ \t]+\d+:[-+\d.eE]+)+(\s|$)": Format.SVMLIGHT,
}
_UNPACK = "unpack it first"
_EXPORT = "export it as CSV, Parquet or .npy"
_REFUSED_MAGIC = {
    re.escape(container.MAGIC): "a saved a2lh model, index or collection, not data",
    rb"\x80[\x02-\x05]": "a pickle, which is never loaded; save it as .npy or .npz",
    rb"\x1f\x8b": f"compressed with gzip; {_UNPACK}",
    rb"BZh\d1AY": f"compressed with bzip2; {_UNPACK}",
    rb"\xfd7zXZ": f"compressed with xz; {_UNPACK}",
    rb"\x28\xb5\x2f\xfd": f"compressed with Zstandard; {_UNPACK}",
    rb"(?s).{257}ustar": f"a tar archive; {_UNPACK}",
    rb"\xd0\xcf\x11\xe0": "an old Office file (.xls); save it as .xlsx or CSV",
    rb"Obj\x01": f"an Avro file; {_EXPORT}",
    rb"%PDF": "a PDF document, not data",
    rb"\xff\xd8\xff|\x89PNG|GIF8[79]a": "an image; to search photos, build a collection",
    rb'(?s).{8}\{"[^"]*":\{"(dtype|format)': f"a safetensors file; {_EXPORT}",
    rb"%%MatrixMarket": "a Matrix Market file; convert it with scipy.io.mmread and save_npz",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": f"XML or HTML; {_EXPORT}",
    rb"version https://git-lfs": "a Git LFS pointer; fetch the data with git lfs pull",
}
_REFUSED_SUFFIXES = ".yaml .yml .toml .ini .md .py .sql .xml .html .tex .orc .rds .rdata .sav .dta"


def identify(path: Path) -> Format:
    """Raises a ValueError that names any other format."""
    if path.is_dir():
        return _folder_format(path)
    with path.open("rb") as file:
        head = file.read(1 << 16)
        suffix = path.suffix.lower()
    if _HDF5 in (head[:8], head[512:520]):
        return Format.HDF5
    if head.startswith(b"PK\x03\x04"):
        return _archive_format(path)
    found = next((f for m, f in _BY_MAGIC.items() if head.startswith(m)), _BY_SUFFIX.get(suffix))
    if found:
        return found
    if container.is_sqlite(head):
        raise ValueError(f"is an SQLite database; {_EXPORT}")
    for magic, what in _REFUSED_MAGIC.items():
        if re.match(magic, head):
            raise ValueError(f"is {what}")
    if suffix in _REFUSED_SUFFIXES.split():
        raise ValueError(f"is a {suffix} file, which a2lh does not read; {_EXPORT}")
    text = head.decode(
        "utf-16" if head[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace"
    )
    matches = (kind for pattern, kind in _BY_TEXT.items() if re.match(pattern, text))
    return next(matches, Format.JSON if suffix in (".json", ".jsonl") else Format.DELIMITED)


def is_parquet_folder(folder: Path) -> bool:
    """Spark, Dask and pyarrow write one table as a folder of parts."""
    names = [p.name for p in folder.iterdir() if not p.name.startswith((".", "_"))]
    part = r"[^=]+=.*|(part|data)[-._]?\d+.*\.parquet|[0-9a-f]{32}(-\d+)?\.parquet"
    is_named = folder.suffix.lower() == ".parquet"
    has_parts = bool(names) and (is_named or all(re.fullmatch(part, name) for name in names))
    return has_parts and any(folder.rglob("*.parquet"))


def _folder_format(folder: Path) -> Format:
    if any(folder.rglob("*.parquet")):
        return Format.PARQUET
    if any(IMAGE_NAME.fullmatch(path.name) for path in folder.rglob("*")):
        raise ValueError(
            "is a folder of photos, and not a file of data or hashes; to search them or find "
            "their duplicates, give it to a2lh collection build"
        )
    raise ValueError("is a folder, and not a file of data")


def _archive_format(path: Path) -> Format:
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    if "xl/workbook.xml" in names:
        return Format.XLSX
    if all(name.endswith(".npy") for name in names):
        return Format.NPZ
    if any(name.endswith("data.pkl") for name in names):
        raise ValueError("is a PyTorch pickle, which is never loaded; save it as .npy or .npz")
    raise ValueError(f"is a zip archive, but neither .npz nor .xlsx; {_UNPACK}")
