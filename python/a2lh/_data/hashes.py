"""Hashes as people write them down: hex digits, strings of 0 and 1, and whole numbers.

All of these spell one number, with its highest bit first. That number is the code, so a 64-bit hash
gives the same code in each spelling: the uint64 that has its value.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from a2lh._base.public import public
from a2lh._base.types import Array, Codes
from a2lh._data.codes import check_codes, check_n_bits, native, words_for

_BASES = {"hex": ("0x", 4, "0123456789abcdef"), "binary": ("0b", 1, "01")}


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
    text, step = words.view(np.uint8)[:, ::-1].tobytes().hex(), 16 * words.shape[1]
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
    if len(bad := np.flatnonzero((digits == 255).any(axis=1) | (lengths == 0))):
        raise ValueError(f"hash {bad[0]}, {texts[bad[0]][:80]!r}, is not written in {base}")
    bits = np.unpackbits(digits[:, ::-1, None], axis=2, count=digit_bits, bitorder="little")
    bits = bits.reshape(len(texts), width * digit_bits)
    if len(long := np.flatnonzero(bits[:, n_bits:].any(axis=1))):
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
