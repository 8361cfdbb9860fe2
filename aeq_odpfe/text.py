"""Text files, however they were saved."""

import codecs
from pathlib import Path

from .errors import InputError


def decode(file: Path, encoding: str | None = None) -> tuple[str, str | None]:
    """A text file's content, and a note if its code page had to be assumed."""
    data = file.read_bytes()
    marks = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF32_BE: "utf-32", codecs.BOM_UTF8: "utf-8"}
    marks |= {codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}
    encoding = next((name for mark, name in marks.items() if data.startswith(mark)), encoding)
    even, odd = data[:400:2].count(0), data[1:400:2].count(0)
    if encoding is None and max(even, odd) > len(data[:400]) // 4:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    note = None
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
        note = (
            f"{file} is not UTF-8 and was read as Windows-1252. If names look wrong, give "
            "--encoding."
        )
    return text.replace("\ufeff", "").rstrip("\x1a\x00\r\n") + "\n", note
