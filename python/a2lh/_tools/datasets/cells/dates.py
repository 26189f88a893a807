"""Dates and times of day, as tables spell them."""

import datetime
import re

Moment = datetime.date | datetime.datetime
ORDERS = ("day first", "month first", "year first")  # Of the three numbers in 03/04/05.

_LONGEST = 60  # Characters.
_FIRST_YEAR_OF_LAST_CENTURY = 50  # Two-digit years run from 1950 to 2049.
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), start=1)
    for spelling in (name, name[:3], name[:4])
}
_CLOCK = (
    r"(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d{1,9}))?)?"
    r"\s?(?P<half>[ap]\.?m\.?)?"
    r"\s?(?P<zone>z|(?:utc|gmt)?(?:(?P<ahead>[-+]\d\d?)(?::?(?P<ahead_minutes>\d\d))?)?)"
)
_FLAGS = re.IGNORECASE | re.ASCII
_TIME = re.compile(_CLOCK, _FLAGS)
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_THEN_CLOCK = r"(?:(?:t|,? +(?:at )?|:)(?P<clock>\d\d?:.*))?"
_IN_NUMBERS = re.compile(
    rf"{_WEEKDAY}(?P<a>\d{{4}}|\d\d?)(?P<mark>[-/.]) ?(?P<b>\d\d?)(?P=mark) ?(?P<c>\d{{4}}|\d\d?)"
    + _THEN_CLOCK,
    _FLAGS,
)
_WITH_NAMES = [
    re.compile(_WEEKDAY + pattern, _FLAGS)
    for pattern in (
        rf"{_DAY}[-/ ]?(?P<month>[a-z]{{3,9}})\.?,?[-/ ]?{_YEAR}{_THEN_CLOCK}",
        rf"(?P<month>[a-z]{{3,9}})\.?[-/ ]+{_DAY}(?:, ?|[-/ ]){_YEAR}{_THEN_CLOCK}",
        rf"(?P<year>\d{{4}})[-/ ](?P<month>[a-z]{{3,9}})[-/ ]{_DAY}{_THEN_CLOCK}",
        # As the date command writes it.
        rf"(?P<month>[a-z]{{3}}) +{_DAY} (?P<clock>\d\d:.*) (?P<year>\d{{4}})",
    )
]
_ISO = re.compile(
    r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[-+]\d\d(:?\d\d)?)?)?", re.ASCII
)
_PERIOD = re.compile(r"(\d{4})(?:-(\d\d))?", re.ASCII)


def is_iso(text: str) -> bool:
    return _ISO.fullmatch(text) is not None


def parse_moment(text: str, order: str | None) -> Moment | None:
    """The date, with any time, that trimmed text spells.

    ``order`` is one of ORDERS. Without it, a text that could be two different days gives None.
    """
    if len(text) > _LONGEST:
        return None
    try:
        if is_iso(text):
            kind = datetime.date if len(text) == len("2024-01-31") else datetime.datetime
            return kind.fromisoformat(text)
        match = _IN_NUMBERS.fullmatch(text)
        if match is not None:
            return _with_clock(_day_in_numbers(match, order), match["clock"])
        for pattern in _WITH_NAMES:
            match = pattern.fullmatch(text)
            if match is not None and match["month"].lower() in _MONTHS:
                month = _MONTHS[match["month"].lower()]
                day = datetime.date(_year(match["year"]), month, int(match["day"]))
                return _with_clock(day, match["clock"])
    except ValueError:
        return None
    return None


def orders_that_fit(text: str) -> list[str]:
    """The orders in which the text is a date. The list is empty if it needs none, or none helps."""
    match = _IN_NUMBERS.fullmatch(text) if len(text) <= _LONGEST else None
    if match is None or len(match["a"]) == 4:
        return []
    return [order for order in ORDERS if parse_moment(text, order) is not None]


def has_short_year(text: str) -> bool:
    return re.search(r"(?<![\d.+-])\d{4}|[-.]\d{4}(?!\d)", text.split(":")[0]) is None


def parse_period(text: str) -> datetime.date | None:
    """The first day of a year or a month, written as 2024 or 2024-03."""
    match = _PERIOD.fullmatch(text)
    if match is None or int(match[1]) == 0 or not 1 <= int(match[2] or 1) <= 12:
        return None
    return datetime.date(int(match[1]), int(match[2] or 1), 1)


def parse_time(text: str) -> datetime.time | None:
    """The time of day that trimmed text spells, with its zone."""
    match = _TIME.fullmatch(text) if len(text) <= _LONGEST else None
    if match is None:
        return None
    hour = int(match["hour"])
    if match["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + (12 if match["half"][0] in "pP" else 0)
    microseconds = int((match["fraction"] or "").ljust(6, "0")[:6])
    seconds = int(match["second"] or 0)
    try:
        return datetime.time(hour, int(match["minute"]), seconds, microseconds, _zone(match))
    except ValueError:
        return None


def _zone(match: re.Match[str]) -> datetime.timezone | None:
    if not match["zone"]:
        return None
    ahead = match["ahead"] or "+0"
    minutes = 60 * abs(int(ahead)) + int(match["ahead_minutes"] or 0)
    return datetime.timezone(datetime.timedelta(minutes=-minutes if ahead[0] == "-" else minutes))


def _with_clock(day: datetime.date, clock: str | None) -> Moment:
    if clock is None:
        return day
    time = parse_time(clock)
    if time is None:
        raise ValueError(f"{clock!r} is not a time of day")
    return datetime.datetime.combine(day, time)


def _day_in_numbers(match: re.Match[str], order: str | None) -> datetime.date:
    first = match["a"]
    second = match["b"]
    third = match["c"]
    has_dots = match["mark"] == "."
    if has_dots and len(first) + len(second) + len(third) < len("010224"):
        raise ValueError("a version such as 1.2.10 is not a date")
    if len(first) == 4 or order == "year first":
        if len(third) == 4:
            raise ValueError("a day has at most two digits")
        return datetime.date(_year(first), int(second), int(third))
    if order is None:
        # Those who write dates with dots put the day first.
        is_day_first = int(first) > 12 or int(first) == int(second) or has_dots
        if not is_day_first and int(second) <= 12:
            raise ValueError("either number could be the month")
        order = "day first" if is_day_first else "month first"
    day, month = (first, second) if order == "day first" else (second, first)
    return datetime.date(_year(third), int(month), int(day))


def _year(digits: str) -> int:
    if len(digits) == 4:
        return int(digits)
    if len(digits) != 2:
        raise ValueError("a year has two digits or four")
    return int(digits) + (1900 if int(digits) >= _FIRST_YEAR_OF_LAST_CENTURY else 2000)
