"""From the bytes of a text file to plain characters, in lines that end alike."""

import re

import chardet

#: Among all code pages, chardet garbles short names such as "°C".
_ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"),
    *("utf-32", "utf-32-le", "utf-32-be", "cp1252"),
)


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    """Return the text. A wrong code page can garble a name, but digits are alike in all."""
    codec = (
        encoding
        or (chardet.detect(raw, max_bytes=len(raw) + 1, include_encodings=_ENCODINGS)["encoding"])
    )
    try:
        text = raw.decode(codec or "utf-8", "strict" if encoding else "replace")
    except LookupError:
        raise ValueError(f'The option "encoding" names no known encoding: {encoding!r}.') from None
    except UnicodeError as error:
        raise ValueError(
            f'The text is cut short or is not {encoding} ({error}). Set the option "encoding".'
        ) from None
    # Western words have few accents in a row.
    doubtful = r"[^\x00-\x7f]{3,20}" if codec == "Windows-1252" else "\ufffd{2,}"
    if not encoding and (garbled := re.search(doubtful, text[:10_000])):
        notes.append(
            f"The text is not Unicode, and reads as {garbled[0]!r:.60}. "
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
