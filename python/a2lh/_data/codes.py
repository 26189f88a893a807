"""Packed binary codes, and conversion from and to other tools' forms.

Codes are uint64 of shape ``(n, ceil(n_bits / 64))``. Bit j is bit ``j % 64`` of word ``j // 64``,
and the padding is zero. Hex digits, strings of 0 and 1, and whole numbers all spell one number,
with its highest bit first. That number is the code, so a 64-bit hash is the uint64 of its value.
"""

from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from a2lh import _core
from a2lh._base.checks import check_choice, check_integer
from a2lh._base.machine import require_memory, resolve_threads
from a2lh._base.pickles import public
from a2lh._base.types import Array, Codes

BitOrder = Literal["little", "big"]
_UINT64 = np.dtype(np.uint64)

_BASES = {"hex": ("0x", 4, "0123456789abcdef"), "binary": ("0b", 1, "01")}


def words_for(n_bits: int) -> int:
    return -(-n_bits // 64)


def check_n_bits(n_bits: object) -> int:
    return check_integer("n_bits", n_bits, 1, _core.MAX_BITS)


def check_space_id(space_id: object) -> str | None:
    if space_id is None or (isinstance(space_id, str) and space_id):
        return space_id
    raise ValueError(f"space_id must be a string such as a model's space_id_, not {space_id!r}")


def later_revision(held: str, given: object) -> str:
    """Of an index's revision and that of some new codes, the one that extends the other."""
    if given is None:
        return held
    if not isinstance(given, str):
        raise ValueError(f"revision must be a string such as an encoder's revision, not {given!r}")
    if not (given.startswith(held) or held.startswith(given)):
        raise ValueError(
            f"the index holds codes of the revision {held}, which cannot be mixed with those of "
            f"{given}: they come from different fits, or from copies of a model that learned "
            "different classes. Encode all the items with one model"
        )
    return max(held, given, key=len)


def check_codes(codes: ArrayLike, n_bits: int | None, name: str = "codes") -> Codes:
    """Packed codes as a matrix, without a copy. Nothing else is guessed at."""
    # The usual case comes first, since these checks would take much of a small search's time.
    if type(codes) is np.ndarray and n_bits is not None and _is_plainly_right(codes, n_bits):
        return codes
    array = _exact_array(codes)
    if array.shape == (0,) and n_bits is not None:
        return np.empty((0, words_for(n_bits)), np.uint64)
    if array.dtype.kind != "u" or array.dtype.itemsize != 8:
        raise ValueError(
            f"{name} must be packed uint64, not {array.dtype}, which could be read in several "
            "ways: use pack_bits() for one value per bit (0/1, ±1 or real), from_bytes() for "
            "packed bytes, from_hex() for text"
            + (
                ", or .astype(numpy.uint64) for signed 64-bit hashes"
                if array.dtype.kind == "i"
                else ""
            )
        )
    matrix = _as_rows(array, name).astype(np.uint64, copy=False)
    if n_bits is None:
        n_bits = check_n_bits(64 * matrix.shape[1])
    if matrix.shape[1] != words_for(n_bits):
        raise ValueError(
            f"{name} of {n_bits} bits must have the shape (n, {words_for(n_bits)}), "
            f"not {array.shape}"
            + ("; a vector of hashes needs .reshape(-1, 1)" if array.ndim == 1 else "")
        )
    if n_bits % 64 and len(matrix) and int(matrix[:, -1].max()) >> (n_bits % 64):
        raise ValueError(
            f"{name} have padding bits set beyond the first {n_bits}: they are longer than "
            f"n_bits={n_bits}, or were packed in the other bit order (see from_bytes)"
        )
    return matrix


def _is_plainly_right(codes: Array, n_bits: int) -> bool:
    """Whether these are codes that have no padding, or one code whose padding is clear."""
    if codes.dtype is not _UINT64 or codes.ndim != 2:
        return False
    if 64 * codes.shape[1] == n_bits:
        return True
    return codes.shape == (1, words_for(n_bits)) and codes.item(-1) >> (n_bits % 64) == 0


def _exact_array(codes: ArrayLike) -> Array:
    """NumPy turns a list of Python integers into floats if some need all 64 bits."""
    array = np.asarray(codes)
    if isinstance(codes, list | tuple) and array.dtype.kind in "fO" and array.size:
        exact = np.array(codes, object)
        if all(isinstance(v, int | np.integer) and -(2**63) <= v < 2**64 for v in exact.flat):
            return np.array([int(v) % 2**64 for v in exact.flat], np.uint64).reshape(exact.shape)
    return array


def native(codes: Codes) -> Codes:
    """The layout that the kernels read."""
    flags = codes.flags
    return codes if flags.c_contiguous and flags.aligned else codes.copy()


@public()
def pack_bits(values: ArrayLike) -> Codes:
    """Pack one value per bit into codes. A bit is set where the value is above 0.

    Parameters
    ----------
    values : array of shape (n, n_bits)
        Booleans, 0/1, ±1 or real numbers. A 1-D array is one code.

    Returns
    -------
    uint64 array of shape (n, ceil(n_bits / 64))

    Examples
    --------
    >>> pack_bits([[1, -1, 1]])
    array([[5]], dtype=uint64)
    """
    array = _as_rows(np.asarray(values), "values")
    if array.dtype.kind not in "biuf":
        raise ValueError(f"values must be real numbers or booleans, not {array.dtype}")
    if array.dtype.kind == "f" and np.isnan(array).any():
        raise ValueError("values contain NaN, which is neither above nor below 0")
    check_n_bits(array.shape[1])
    return _widen(np.packbits(array > 0, axis=1, bitorder="little"))


@public()
def unpack_bits(codes: ArrayLike, n_bits: int, *, signed: bool = False) -> Array:
    """Unpack codes into one value per bit, of shape (n, n_bits).

    Parameters
    ----------
    codes : uint64 array of shape (n, ceil(n_bits / 64))
        Packed codes.
    n_bits : int
        Their length.
    signed : bool, default=False
        Give ±1 as int8, and not 0/1 as uint8.

    Examples
    --------
    >>> unpack_bits(pack_bits([[0.3, -2.0, 1.5]]), 3, signed=True)
    array([[ 1, -1,  1]], dtype=int8)
    """
    data = to_bytes(codes, n_bits, bit_order="little")
    bits = np.unpackbits(data, axis=1, count=n_bits, bitorder="little")
    return bits.view(np.int8) * np.int8(2) - np.int8(1) if signed else bits


@public()
def from_bytes(data: ArrayLike, n_bits: int | None = None, *, bit_order: BitOrder) -> Codes:
    """Convert packed bytes to codes.

    Parameters
    ----------
    data : uint8 array of shape (n, ceil(n_bits / 8))
        The bytes of one code in each row.
    n_bits : int, optional
        Needed only where the last byte is not full.
    bit_order : {"little", "big"}
        Whether a byte's first bit is its lowest, as in Faiss, or its highest, as in
        ``numpy.packbits`` and the ``"ubinary"`` embeddings of sentence-transformers.

    Examples
    --------
    >>> from_bytes(np.packbits([[1, 0, 1]], axis=1), 3, bit_order="big")
    array([[5]], dtype=uint64)
    """
    array = _as_rows(np.asarray(data), "data")
    if array.dtype == np.int8:
        raise ValueError(
            "int8 bytes could be read two ways: pass data.view(numpy.uint8) for plain bytes, or "
            'data.view(numpy.uint8) ^ 128 for the "binary" embeddings of sentence-transformers'
        )
    if array.dtype != np.uint8:
        raise ValueError(
            f"data must be uint8, not {array.dtype}; pack_bits() takes one value per bit"
        )
    n_bits = check_n_bits(8 * array.shape[1] if n_bits is None else n_bits)
    if array.shape[1] != -(-n_bits // 8):
        raise ValueError(
            f"{n_bits} bits take {-(-n_bits // 8)} bytes per row, not {array.shape[1]}"
        )
    return check_codes(_widen(_reorder(array, bit_order)), n_bits)


@public()
def to_bytes(codes: ArrayLike, n_bits: int, *, bit_order: BitOrder) -> NDArray[np.uint8]:
    """Convert codes to bytes of shape (n, ceil(n_bits / 8)). This is the reverse of `from_bytes`.

    Parameters
    ----------
    codes : uint64 array of shape (n, ceil(n_bits / 64))
        Packed codes.
    n_bits : int
        Their length.
    bit_order : {"little", "big"}
        This is as in `from_bytes`.

    Examples
    --------
    >>> to_bytes(pack_bits([[1, 0, 1]]), 3, bit_order="big")
    array([[160]], dtype=uint8)
    """
    data = native(check_codes(codes, check_n_bits(n_bits))).view(np.uint8)
    return _reorder(data[:, : -(-n_bits // 8)], bit_order).copy()


@public()
def hamming_distances(
    left: ArrayLike, right: ArrayLike, *, n_threads: int | None = None
) -> NDArray[np.int32]:
    """Compute the distance between every pair of packed codes.

    Parameters
    ----------
    left, right : uint64 arrays of shape (n, ceil(n_bits / 64))
        Two sets of codes of the same length.
    n_threads : int, optional
        The most threads to use. The default is one per core.

    Returns
    -------
    distances : int32 array of shape (len(left), len(right))

    Examples
    --------
    >>> hamming_distances(pack_bits([[1, 1, 0]]), pack_bits([[1, 1, 0], [0, 0, 0]]))
    array([[0, 2]], dtype=int32)
    """
    a = check_codes(left, None, "left")
    if np.ndim(left) == np.ndim(right) == 1 and a.size > 1:
        raise ValueError(
            "two vectors could be many 64-bit hashes, or one long code each: "
            "pass them as .reshape(-1, 1) for the first, or as .reshape(1, -1) for the second"
        )
    b = check_codes(right, 64 * a.shape[1], "right")
    require_memory(4 * len(a) * len(b), "this distance matrix", "compute it in slices of rows")
    return _core.distance_matrix(native(a), native(b), resolve_threads(n_threads))


def _as_rows(array: Array, name: str) -> Array:
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must be a matrix or one row, not of shape {array.shape}")
    return array[None] if array.ndim == 1 else array


def _widen(data: NDArray[np.uint8]) -> Codes:
    codes = np.zeros((len(data), words_for(8 * data.shape[1])), np.uint64)
    codes.view(np.uint8)[:, : data.shape[1]] = data
    return codes


def _reorder(data: NDArray[np.uint8], bit_order: str) -> NDArray[np.uint8]:
    if check_choice("bit_order", bit_order, ("little", "big")) == "little":
        return data
    mirrored = np.packbits(np.unpackbits(np.arange(256, dtype=np.uint8)), bitorder="little")
    return mirrored[data]


@public()
def from_hex(hashes: str | Iterable[object], n_bits: int | None = None) -> Codes:
    """Convert hashes in hex to codes.

    Parameters
    ----------
    hashes : str, or an iterable of str
        In either case, with or without ``0x``. Other objects, such as those of the ``imagehash``
        package, are passed through ``str``.
    n_bits : int, optional
        The length of the hashes. Without it, each has four bits per digit, and all must be equally
        long. With it, leading zeros may be missing.

    Returns
    -------
    codes : uint64 array of shape (n, ceil(n_bits / 64))

    Examples
    --------
    >>> from_hex(["00000000000000ff", "0x8000000000000000"]).ravel().tolist()
    [255, 9223372036854775808]
    """
    return from_digits([hashes] if isinstance(hashes, str | bytes) else hashes, "hex", n_bits)[0]


@public()
def to_hex(codes: ArrayLike, n_bits: int) -> list[str]:
    """Convert codes to hashes in hex. This is the reverse of `from_hex`.

    Parameters
    ----------
    codes : uint64 array of shape (n, ceil(n_bits / 64))
        Packed codes.
    n_bits : int
        Their length. Each hash gets one digit for every four bits.

    Examples
    --------
    >>> to_hex(from_hex("0F3"), 12)
    ['0f3']
    """
    words = native(check_codes(codes, check_n_bits(n_bits)))
    text = words.view(np.uint8)[:, ::-1].tobytes().hex()
    step = 16 * words.shape[1]
    return [text[end - -(-n_bits // 4) : end] for end in range(step, len(text) + 1, step)]


def from_digits(hashes: Iterable[object], base: str, n_bits: int | None) -> tuple[Codes, int]:
    """Codes and their length, from text in the base "hex" or "binary"."""
    prefix, digit_bits, alphabet = _BASES[base]
    texts = [_text(value, base).strip().lower().removeprefix(prefix) for value in hashes]
    lengths = np.array([*map(len, texts)], np.int64)
    if n_bits is None:
        odd = np.flatnonzero(lengths != lengths[:1])
        # A bad digit is the likelier cause, and is named below.
        if len(odd) and {*texts[0], *texts[odd[0]]} <= {*alphabet}:
            raise ValueError(
                f"hash {odd[0]} has {lengths[odd[0]]} digits, but the first has {lengths[0]}; "
                "if leading zeros were dropped, give the hashes' length with `n_bits=`"
            )
        n_bits = digit_bits * int(lengths.max(initial=1)) if texts else 64
    width = max(words_for(check_n_bits(n_bits)) * 64 // digit_bits, int(lengths.max(initial=0)))
    values = np.full(256, 255, np.uint8)
    values[[*alphabet.encode()]] = range(len(alphabet))
    joined = "".join(text.zfill(width) for text in texts).encode("ascii", errors="replace")
    digits = values[np.frombuffer(joined, np.uint8)].reshape(len(texts), width)
    bad = np.flatnonzero((digits == 255).any(axis=1) | (lengths == 0))
    if len(bad):
        raise ValueError(f"hash {bad[0]}, {texts[bad[0]][:80]!r}, is not written in {base}")
    bits = np.unpackbits(digits[:, ::-1, None], axis=2, count=digit_bits, bitorder="little")
    bits = bits.reshape(len(texts), width * digit_bits)
    long = np.flatnonzero(bits[:, n_bits:].any(axis=1))
    if len(long):
        raise ValueError(f"hash {long[0]}, {texts[long[0]][:80]!r}, has more than {n_bits} bits")
    packed = np.packbits(bits[:, : 64 * words_for(n_bits)], axis=1, bitorder="little")
    return np.ascontiguousarray(packed).view(np.uint64), n_bits


def from_integers(numbers: Sequence[int] | Array, n_bits: int | None) -> tuple[Codes, int]:
    """Codes and their length. A negative number is a 64-bit hash that was stored as signed."""
    values = [int(number) for number in numbers]
    if min(values, default=0) < -(2**63) or (min(values, default=0) < 0 and (n_bits or 64) != 64):
        raise ValueError("a negative hash must be a signed 64-bit integer")
    n_bits = n_bits or 64 * max(words_for(max(values, default=0).bit_length()), 1)
    return from_digits([f"{v % 2**64 if v < 0 else v:x}" for v in values], "hex", n_bits)


def _text(value: object, base: str) -> str:
    if isinstance(value, int | float | np.number):
        raise ValueError(
            f"{value!r} is a number, and not text in {base}; read hashes as text, so that one "
            "such as 12e4 or 0123 keeps its digits"
        )
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
