"""Reading a text file, however it was saved."""

import codecs
import re
import warnings
import zipfile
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
# A run of accented letters, a byte that Windows-1252 lacks, or a piece of UTF-8.
_UNLIKE_WESTERN_TEXT = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]")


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


def require_modest_archive(path: Path) -> None:
    """Refuse a zip-based file that unpacks beyond the limit on file size."""
    with zipfile.ZipFile(path) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
            raise InputError(f"{path}: it unpacks to more than {MAX_FILE_BYTES >> 20} MiB")


def read_text(path: Path, limit: int = MAX_FILE_BYTES) -> str:
    """The text in UTF-8, UTF-16, UTF-32 or else Windows-1252, with plain line ends."""
    require_readable(path, limit)
    raw = path.read_bytes()
    try:
        text = raw.decode(encoding := _encoding(raw))
    except UnicodeDecodeError:
        text = _from_code_page(raw, path) if encoding == "utf-8" else "\0"
    if "\0" in text:
        raise InputError(f"{path}: this is not text in a known encoding; save it as UTF-8")
    return text.replace("\r\n", "\n").replace("\r", "\n").strip("\ufeff\x1a")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    if b"\0" in (head := raw[:200]):
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    return "utf-8"


def _from_code_page(raw: bytes, path: Path) -> str:
    """A file does not name its code page. Numbers read the same in all, but words may not."""
    if unlikely := _UNLIKE_WESTERN_TEXT.search(raw):
        line = raw.count(b"\n", 0, unlikely.start()) + 1
        warnings.warn(
            f"{path}: line {line} is not UTF-8 and was read as Windows-1252, "
            "so its letters may be wrong; save the file as UTF-8",
            stacklevel=2,
        )
    return raw.decode("cp1252", errors="replace")
