"""Times as people write them."""

import re
from datetime import UTC, datetime

_DAY_FIRST = re.compile(r"(\d{1,2})\.(\d{1,2})\.(\d{4})")
_YEAR_FIRST = re.compile(r"(\d{4})[/.-](\d{1,2})[/.-](\d{1,2})")
_DOTTED_CLOCK = re.compile(r"(?<=[\sT])\d{1,2}(\.\d\d){1,2}(?!\d)")
# Python takes a fraction of an hour or a minute for one of a second, and a date's zone for its time.
_MISREAD = re.compile(r"[\sT]\d+(:\d\d)?(?<!\d{6})[.,]|^\d{4}-\d\d-\d\d\+")


def unix_from_filetime(filetime: int) -> float:
    """Unix seconds. Windows counts tenths of a microsecond from 1601."""
    return (filetime - 116_444_736_000_000_000) / 10_000_000


def parse_time(text: str) -> float:
    """Unix seconds. A time without a zone is UTC. Raises ValueError with the cure."""
    text = text.strip().removesuffix("UTC").strip()
    if re.fullmatch(r"\d{9,10}([.,]\d*)?", text):
        return float(text.replace(",", "."))
    # Dots put the day first everywhere; slashes may not, so those dates are refused.
    text = _DAY_FIRST.sub(r"\3-\2-\1", text)
    text = _YEAR_FIRST.sub(lambda match: f"{match[1]}-{match[2]:0>2}-{match[3]:0>2}", text)
    text = _DOTTED_CLOCK.sub(lambda match: match[0].replace(".", ":"), text)
    try:
        if _MISREAD.search(text):
            raise ValueError(text)
        moment = datetime.fromisoformat(re.sub(r"\s+(\d):", r" 0\1:", text))
    except ValueError:
        raise ValueError("write it as 2026-03-14 09:30:00, in UTC, or as Unix seconds") from None
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
