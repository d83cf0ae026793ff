"""From the bytes of a text file to lines that end alike."""

import codecs
import re

#: UTF-32 comes first, since its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTES = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return the text. Bytes that are not UTF-8 are read as Western European.

    That guess can garble a name but never a number, for digits are alike in all code pages.
    """
    encoding = encoding or _wide_encoding(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f'The option "encoding" names no known encoding: {encoding!r}.') from None
    except UnicodeError as error:
        if encoding:
            raise ValueError(
                f'The text is cut short or is not {encoding} ({error}). Set the option "encoding".'
            ) from None
        text = raw.decode("utf-8", "surrogateescape").translate(_STRAY_BYTES)
        # Western words have few accents in a row.
        if garbled := re.search(r"[^\x00-\x7f]{3,20}", text[:10_000]):
            notes.append(
                f"The text is not UTF-8, and reads as {garbled[0]!r} in cp1252. "
                'If names are garbled, set the option "encoding", as in "cp1251" or "gbk".'
            )
    text = re.sub(r"\x1b\[[\d;]*m", "", text.rstrip("\0\x1a"))  # a terminal's colours
    if len(re.findall(r"[\x00-\x08\x0e-\x1f]", text[:2000])) > 2 + len(text[:2000]) / 25:
        raise ValueError("This is neither text nor an xlsx, netCDF, HDF5, MAT, WAV or NumPy file.")
    # The parser would end a cell at a NUL, and so read a part of a damaged number.
    for old, new in (("\r\n", "\n"), ("\r", "\n"), ("\ufeff", ""), ("\0", "\ufffd")):
        text = text.replace(old, new)
    return plain_characters(text)


def plain_characters(text: str) -> str:
    """Replace typeset spaces, digits and signs by the plain ones."""
    for space in "\xa0\u2009\u202f\u3000":
        text = text.replace(space, " ")
    # Full-width digits and signs lie at a fixed distance from the plain ones.
    return re.sub("[０-９．＋－]", lambda wide: chr(ord(wide[0]) - 0xFEE0), text)


def _wide_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each digit.
    even, odd = raw[0:2000:2], raw[1:2000:2]
    for zeros, digits, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and digits.count(0) < len(digits) / 10:
            return encoding
    return None
