"""Text files, however they were saved."""

import codecs
from dataclasses import dataclass
from pathlib import Path

from .errors import InputError

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it begins
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True)
class Decoded:
    text: str
    warning: str | None  # if the code page had to be assumed


def decode(file: Path, encoding: str | None = None) -> Decoded:
    data = file.read_bytes()
    encoding = _marked_encoding(data) or encoding or _unmarked_utf16(data)
    warning = None
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"--encoding '{encoding}' is unknown. Try cp1252 or utf-8.") from None
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{file} is not {encoding} text ({error}). Check --encoding."
            ) from None
        text = data.decode("cp1252", errors="replace")
        warning = (
            f"{file} is not UTF-8 and was read as Windows-1252. If names look wrong, give "
            "--encoding."
        )
    return Decoded(text=text.replace("\ufeff", "").rstrip("\x1a\x00\r\n") + "\n", warning=warning)


def _marked_encoding(data: bytes) -> str | None:
    return next((name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)


def _unmarked_utf16(data: bytes) -> str | None:
    """In Latin text, every other byte of UTF-16 is zero."""
    start = data[:400]
    even_zeros = start[::2].count(0)
    odd_zeros = start[1::2].count(0)
    if max(even_zeros, odd_zeros) <= len(start) // 4:
        return None
    return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"
