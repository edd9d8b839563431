"""Users' text and times, for formats in which a line has a fixed meaning."""

import unicodedata
from datetime import UTC, datetime, timedelta


def one_line(text: str) -> str:
    """Line breaks and control characters become single spaces."""
    return " ".join("".join(" " if unicodedata.category(sign) == "Cc" else sign for sign in text).split())


def ascii_line(text: str) -> str:
    """Accents are dropped. Any other sign is written as its code, so that it is not lost."""
    signs = unicodedata.normalize("NFKD", one_line(text).replace("µ", "u").replace("ß", "ss"))
    plain = "".join(sign for sign in signs if not unicodedata.combining(sign))
    return plain.encode("ascii", "backslashreplace").decode()


def moment(unix_seconds: float) -> datetime:
    """In UTC, to the millisecond."""
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(milliseconds=round(1000 * unix_seconds))


def minute(unix_seconds: float) -> str:
    return f"{moment(unix_seconds):%Y-%m-%d %H:%M}"
