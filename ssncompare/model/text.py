"""Reading a text file, however it was saved."""

import codecs
from pathlib import Path

from ssncompare.errors import InputError

MAX_FILE_BYTES = 1 << 30

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def require_readable(path: Path, limit: int = MAX_FILE_BYTES) -> None:
    """Refuse what is missing, is no regular file, or is larger than `limit` bytes."""
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'not a regular' if path.exists() else 'no such'} file")
        size = path.stat().st_size
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if size > limit:
        raise InputError(f"{path}: the file has {size >> 20} MiB; the limit is {limit >> 20} MiB")


def read_text(path: Path, limit: int = MAX_FILE_BYTES) -> str:
    """The text in UTF-8, UTF-16, UTF-32 or else Windows-1252, with plain line ends."""
    require_readable(path, limit)
    raw = path.read_bytes()
    for encoding in _candidates(raw):
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n").strip("\ufeff\x1a")
    raise InputError(f"{path}: this is not text in a known encoding; save it as UTF-8")


def _candidates(raw: bytes) -> list[str]:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return [encoding]
    if b"\0" in (head := raw[:200]):
        return ["utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"]
    return ["utf-8", "cp1252"]
