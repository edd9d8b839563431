"""Times as people write them."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Literal

DateOrder = Literal["day first", "month first"]

_DAY_FIRST = re.compile(r"^(\d{1,2})\.(\d{1,2})\.(\d{4})")
_YEAR_FIRST = re.compile(r"^(\d{4})[/.-](\d{1,2})[/.-](\d{1,2})")
_EITHER_FIRST = re.compile(r"^(\d{1,2})[/-](\d{1,2})[/-](\d{4})\b")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NAMED_MONTH = (
    re.compile(r"^(?P<day>\d{1,2})\.?[ -](?P<month>[a-z]{3,9})\.?[ -](?P<year>\d{4}),?", re.IGNORECASE),
    re.compile(r"^(?P<month>[a-z]{3,9})\.? (?P<day>\d{1,2}),? (?P<year>\d{4}),?", re.IGNORECASE),
)
_TWELVE_HOURS = re.compile(r"(?<=\s)(1[0-2]|0?[1-9])((?::\d\d){1,2})\s*([ap])\.?m\.?", re.IGNORECASE)
_DOTTED_CLOCK = re.compile(r"(?<=[\sT])\d{1,2}(\.\d\d){1,2}(?!\d)")
# Python takes a fraction of an hour or a minute for one of a second, and a date's zone for its time.
_MISREAD = re.compile(r"[\sT]\d+(:\d\d)?(?<!\d{6})[.,]|^\d{4}-\d\d-\d\d\+")
_OFFSET = re.compile(r"(?:utc|gmt|z)(?:([+-])(\d{1,2})(?::?([0-5]\d))?)?")
_EXCEL_DAYS_TO_1970 = 25569
_CURE = "write it as 2026-03-14 09:30:00, in UTC, or as Unix seconds"


def unix_from_filetime(filetime: int) -> float:
    """Unix seconds. Windows counts tenths of a microsecond from 1601."""
    return (filetime - 116_444_736_000_000_000) / 10_000_000


def evident_date_order(texts: Iterable[str]) -> DateOrder | None:
    """That of dates such as 01/02/2026, if some of them can be read in one way only, and those agree."""
    dates = [match for text in texts if (match := _EITHER_FIRST.match(text))]
    is_day_first = any(int(date[1]) > 12 for date in dates)
    is_month_first = any(int(date[2]) > 12 for date in dates)
    if is_day_first == is_month_first:
        return None
    return "day first" if is_day_first else "month first"


def _with_plain_date(text: str, order: DateOrder | None) -> str:
    if date := _EITHER_FIRST.match(text):
        order = evident_date_order([text]) or order
        if order is None and int(date[1]) != int(date[2]):
            raise ValueError(f"either number may be the day; {_CURE}")
        text = _EITHER_FIRST.sub(r"\3-\2-\1" if order == "day first" else r"\3-\1-\2", text)
    for pattern in _NAMED_MONTH:
        if date := pattern.match(text):
            months = [k for k, month in enumerate(_MONTHS, 1) if date["month"].lower().startswith(month)]
            text = f"{date['year']}-{months[0]}-{date['day']}{text[date.end() :]}" if months else text
    # Dots put the day first everywhere.
    text = _DAY_FIRST.sub(r"\3-\2-\1", text)
    return _YEAR_FIRST.sub(lambda match: f"{match[1]}-{match[2]:0>2}-{match[3]:0>2}", text)


def parse_time(text: str, date_order: DateOrder | None = None, zone: str = "utc") -> float:
    """Unix seconds. A time without a zone is in `zone`, such as "utc+1". Raises ValueError with the cure."""
    text = " ".join(text.split())
    if text.endswith(("UTC", "GMT")):
        text = text[:-3].strip()
        zone = "utc"
    if re.fullmatch(r"\d{9,10}([.,]\d*)?", text):
        return float(text.replace(",", "."))
    # A spreadsheet's days, from 1982 to 2091. With few decimals they may have been rounded by minutes.
    if re.fullmatch(r"[3-6]\d{4}[.,](\d{4,}|\d[27]5)", text):
        return round((float(text.replace(",", ".")) - _EXCEL_DAYS_TO_1970) * 86400, 0) - _offset_seconds(zone)
    text = _with_plain_date(text, date_order)
    text = _TWELVE_HOURS.sub(lambda match: f"{int(match[1]) % 12 + 12 * (match[3] in 'pP')}{match[2]}", text)
    text = _DOTTED_CLOCK.sub(lambda match: match[0].replace(".", ":"), text)
    try:
        if _MISREAD.search(text):
            raise ValueError(text)
        moment = datetime.fromisoformat(re.sub(r",?\s+(\d):", r" 0\1:", text).replace(", ", " "))
    except ValueError:
        raise ValueError(_CURE) from None
    return moment.timestamp() if moment.tzinfo else moment.replace(tzinfo=UTC).timestamp() - _offset_seconds(zone)


def _offset_seconds(zone: str) -> int:
    match = _OFFSET.fullmatch(zone)
    if not match:
        raise ValueError(
            f"the offset of {zone.upper()!r} is not known; give times in UTC, or a heading such as (UTC+1)"
        )
    seconds = 3600 * int(match[2] or 0) + 60 * int(match[3] or 0)
    return -seconds if match[1] == "-" else seconds
