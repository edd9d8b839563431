"""Text files as Excel and Notepad save them."""

import codecs
import logging
import re
import unicodedata
from pathlib import Path

from tofstream.analysis.vocabulary.errors import UserError

log = logging.getLogger(__name__)

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARED = re.compile(rb"\"?#\s*(?:en)?coding\s*[:=]\s*([\w-]+)", re.IGNORECASE)
_ASK_FOR_ENCODING = "save it as UTF-8, or name its encoding in a first line such as '# encoding: cp1250'"
_USUAL_SIGNS = "µ°²³±×·\u2013—\u2018\u2019“”\xa0"
_RUSSIAN_WORD = re.compile("[\u0401\u0410-\u044f][\u0430-\u044f\u0451]*|[\u0410-\u042f]+")


def read_bytes(path: Path, most: int = -1) -> bytes:
    """Raises UserError."""
    try:
        with path.open("rb") as file:
            return file.read(most)
    except OSError as error:
        raise UserError(f"{path}: cannot be read ({error.strerror}); check the path") from None


def _evident_encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Without its mark, UTF-16 shows in the zero bytes of Latin letters.
    head = data[:200]
    if head.count(0) > len(head) / 5:
        return "utf-16-le" if head[1::2].count(0) > head[0::2].count(0) else "utf-16-be"
    return "utf-8"


def _in_a_code_page(path: Path, data: bytes) -> str:
    """A few names cannot show their code page for certain, so a guess is made known."""
    if declared := _DECLARED.match(data):
        return data.decode(declared[1].decode())
    words = [word.decode("cp1251", "replace") for word in re.findall(rb"[\x80-\xff]{3,}", data)]
    is_cyrillic = bool(words) and all(map(_RUSSIAN_WORD.fullmatch, words))
    text = data.decode("cp1251" if is_cyrillic else "cp1252")
    guessed = re.search(rf"\w{{0,20}}[^\x00-\x7f{_USUAL_SIGNS}]\w{{0,20}}", text)
    if guessed and "\0" not in text:
        page = "Cyrillic" if is_cyrillic else "Western"
        log.warning(
            f"{path}: read in the {page} code page, as in {guessed[0]!r}; if that is wrong, {_ASK_FOR_ENCODING}"
        )
    return text


def read_text(path: Path) -> str:
    """Unicode by its mark, else UTF-8, else a Windows code page. Every line ends in a line feed."""
    data = read_bytes(path)
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise UserError(f"{path}: this is a workbook or an archive; save it as text")
    encoding = _evident_encoding(data)
    try:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            if encoding != "utf-8":
                raise
            text = _in_a_code_page(path, data)
    except (UnicodeError, LookupError):
        text = "\0"
    if "\0" in text:
        raise UserError(f"{path}: not text in a known encoding; {_ASK_FOR_ENCODING}")
    text = re.sub(r"\r+\n|\r", "\n", text)
    text = re.sub(r"(?m)^```\w*$", "", text)  # as when it was copied from a manual
    return unicodedata.normalize("NFC", text).replace("\ufeff", "").rstrip("\x1a")
