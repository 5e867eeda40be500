"""The one place where users' files are read and decoded."""

import codecs
import stat
from pathlib import Path

from tao_ocp.errors import input_error

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_SAVE_AS_UTF8 = "save it as UTF-8"


def read_text(path: Path, limit: int, *, code_page: str | None = None) -> str:
    """The file's text, with plain line ends.

    A file does not tell its code page. Pass one to assume only where a wrong guess can do no harm.
    """
    content = _read_bytes(path, limit)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise input_error(path.name, f"{path.name} is a workbook or an archive", "save it as plain text")
    encoding = _marked_encoding(content) or _unmarked_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        if code_page is None or encoding != "utf-8":
            line = content.count(b"\n", 0, error.start) + 1
            cause = f"{path.name} is not {encoding.upper()}: line {line} has the byte {content[error.start]:#x}"
            raise input_error(path.name, cause, _SAVE_AS_UTF8) from None
        text = content.removeprefix(codecs.BOM_UTF8).decode(code_page, errors="replace")
    if "\0" in text:
        raise input_error(path.name, f"{path.name} is not a text file", _SAVE_AS_UTF8)
    # Old DOS programs end a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _read_bytes(path: Path, limit: int) -> bytes:
    try:
        if stat.S_ISDIR(path.stat().st_mode):
            raise input_error(path.name, f"{path} is a folder", "name a file in it")
        with path.open("rb") as file:
            content = file.read(limit + 1)
    except (OSError, ValueError) as error:
        cause = f"cannot read {path}: {getattr(error, 'strerror', None) or error}"
        raise input_error(path.name, cause, "check the path and the file's permissions") from None
    if len(content) > limit:
        cause = f"{path.name} is larger than the limit of {limit / 1e6:g} MB"
        raise input_error(path.name, cause, "check that it is the right file, or thin it out")
    return content


def _marked_encoding(content: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if content.startswith(mark)), None)


def _unmarked_encoding(content: bytes) -> str:
    """In UTF-16, every other byte of mostly Latin text is zero."""
    start = content[:400]
    for encoding, high_bytes in (("utf-16-le", start[1::2]), ("utf-16-be", start[0::2])):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return encoding
    return "utf-8"
