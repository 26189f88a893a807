"""Numbers, truth values and vectors, as tables spell them."""

import decimal
import math
import re
from typing import NamedTuple

import numpy as np

from a2lh._base.for_tools import Array

Number = int | float | decimal.Decimal
MARKS = (".", ",")  # The decimal marks.
# Words that tables write for a missing value.
GAP_WORDS = frozenset(("?", "-", "--", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "\\n"))
BOOLEANS = {"true": True, "false": False}
OTHER_BOOLEANS = {"yes": True, "no": False, "y": True, "n": False, "t": True, "f": False}

_LONGEST = 100  # Characters. A longer run of digits is a code of some kind.
_FLOAT_DIGITS = 15  # A float keeps this many digits of any number.
_UNIT = (
    r"(?:US|[ACR])?\$|[€£¥₹₩₽₺₪%]|Rs\.?|kr\.?|zł|USD|EUR|GBP|JPY|CHF|CAD|AUD|CNY|INR|SEK|PLN|BRL"
)
_BLANKS = " \xa0\u202f"
_NOT_A_DIGIT = re.compile(r"\D")
_VECTOR_MARKS = str.maketrans("[](){},;", "        ")


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    in_threes = rf"[1-9]\d{{0,2}}(?:(?:[{other}]\d{{3}})+|(?:[{_BLANKS}'’]\d{{3}})+)"
    in_lakhs = rf"[1-9]\d?(?:[{other}]\d\d)+[{other}]\d{{3}}"
    return re.compile(
        rf"(?P<sign>[-+−])?(?:(?P<before>{_UNIT})[{_BLANKS}]?(?P<inner_sign>[-−])?)?"
        rf"(?=[{mark}]?\d)(?:(?P<grouped>{in_threes}|{in_lakhs})|(?P<whole>\d*))"
        rf"(?:[{mark}](?P<fraction>\d*))?(?P<exponent>[eE][-+]?\d{{1,4}})?"
        rf"(?:[{_BLANKS}]?(?P<after>{_UNIT}))?",
        re.ASCII,
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)


class Numeral(NamedTuple):
    """A number, and what else its spelling says."""

    value: Number
    fraction: str = ""  # The digits after the decimal mark.
    unit: str = ""  # A currency, or the per cent sign.
    is_grouped: bool = False
    exponent: str = ""
    is_padded: bool = False  # It begins with a needless zero or a plus sign, as codes do.


def parse_numeral(text: str, mark: str) -> Numeral | None:
    """The number that trimmed text spells with this decimal mark, if any."""
    if _PLAIN_INTEGER.fullmatch(text):
        return Numeral(int(text))
    if len(text) > _LONGEST:
        return None
    if text.startswith("(") and text.endswith(")"):
        # Accounts write a negative amount in brackets.
        amount = parse_numeral("-" + text[1:-1], mark)
        return amount if amount and (amount.unit or amount.fraction) else None
    if text.endswith("-") and mark in text and text[0].isdigit():
        return parse_numeral("-" + text[:-1], mark)  # Some put the sign last.
    match = _PATTERNS[mark].fullmatch(text)
    if match is None:
        return Numeral(float(text)) if _INFINITY.fullmatch(text) else None
    sign, before, inner_sign, grouped, whole, fraction, exponent, after = match.groups("")
    if (before and after) or (sign and inner_sign):
        return None
    minus = "-" if (sign or inner_sign) in ("-", "−") else ""
    digits = _NOT_A_DIGIT.sub("", grouped) if grouped else whole
    value: Number
    if match["fraction"] is None and not exponent:
        value = int(minus + digits)
    else:
        value = exact_number(f"{minus}{digits}.{fraction}{exponent}")
    is_padded = (len(whole) > 1 and whole[0] == "0") or (sign == "+" and not fraction)
    return Numeral(value, fraction, before or after, bool(grouped), exponent, is_padded)


def exact_number(text: str) -> float | decimal.Decimal:
    """A float if the text is a printed float, and otherwise a Decimal, which keeps every digit."""
    number = float(text)
    if (len(text) <= _FLOAT_DIGITS and 0 < abs(number) < math.inf) or repr(number) == text:
        return number
    exact = decimal.Decimal(text)
    n_digits = len(exact.as_tuple().digits)
    printings = (repr(number), f"{number:.{n_digits - 1}e}")
    return number if exact in map(decimal.Decimal, printings) else exact


def is_number(text: str) -> bool:
    """Whether a cell could be a feature: a number without a unit, or a truth value."""
    text = text.strip()
    numeral = parse_numeral(text, ".") or parse_numeral(text, ",")
    if numeral is not None:
        return not numeral.unit
    return text.casefold() in BOOLEANS or text.casefold() == "nan"


def marks_that_fit(text: str) -> list[str]:
    """The decimal marks with which the text is a number."""
    return [mark for mark in MARKS if parse_numeral(text, mark) is not None]


def as_float(text: str, mark: str) -> float:
    """A feature's value, or NaN if the text is no number or truth value."""
    numeral = parse_numeral(text, mark)
    if numeral is None or numeral.unit:
        return float(BOOLEANS.get(text.casefold(), math.nan))
    # Among features, 1.234 beside decimal commas is as likely a stray fraction as a thousand.
    is_doubtful = numeral.is_grouped and re.fullmatch(r"[^.,]*[.,]\d{3}", text)
    return math.nan if is_doubtful else float(numeral.value)


def whole_ids(texts: list[str]) -> list[int] | None:
    """Ids as 64-bit integers, if that is how all of them are written."""
    # pandas ends each with .0 once a column has held a NaN.
    ending = ".0" if texts and texts[0].endswith(".0") else ""
    pattern = re.compile(r"(?:0|-?[1-9][0-9]{0,18})" + re.escape(ending))
    if not all(map(pattern.fullmatch, texts)):
        return None
    ids = [int(text.removesuffix(ending)) for text in texts]
    return ids if min(ids, default=0) >= -(2**63) and max(ids, default=0) < 2**63 else None


def parse_vector(text: str) -> Array:
    """Numbers with commas, semicolons or blanks between them, perhaps in brackets."""
    if "..." in text:
        raise ValueError("it holds a vector that NumPy shortened with ...")
    # Where semicolons or blanks part the numbers, a comma between digits is a decimal mark.
    if "." not in text and re.search(r"\d,\d", text) and re.search(r"\d(;| +[-\d])", text):
        text = text.replace(",", ".")
    try:
        return np.array(text.translate(_VECTOR_MARKS).split(), np.float64)
    except ValueError:
        raise ValueError(f"{text[:60]!r} is not a vector of numbers") from None
