"""Bytes to text: byte-order marks, UTF-16, code pages, and all three kinds of line end."""

import codecs
import io
import re
from collections.abc import Iterator
from typing import IO

from roadmirror.errors import InputError
from roadmirror.tables.rows import ReadContext, quote

BLOCK_CHARS = 16 << 20
_LONGEST_CELL_LINES = 100
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Python keeps a byte that is not UTF-8 as a lone surrogate, U+DC80 to U+DCFF.
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
# Western text seldom has three accents in a row, or the signs that other scripts' bytes turn into.
_NOT_WESTERN = re.compile(
    "(?=.{0,2}[\udc80-\udcff])[^\0-\x7f]{3}|[\udc81-\udc83\udc86-\udc89\udc8d-\udc90\udc9d]"
)


def marked_encoding(head: bytes) -> str | None:
    """The encoding that the first bytes give away, by a mark or by UTF-16's zero bytes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if re.match(rb"(?:[^\0]\0){2}", head):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(?:\0[^\0]){2}", head) else None


def stray_bytes_as_western(data: bytes) -> str:
    """UTF-8, with any other byte read as Windows-1252, so that different ids stay different."""
    try:
        return data.decode()
    except UnicodeDecodeError:
        return data.decode(errors="surrogateescape").translate(_WINDOWS_1252)


def text_blocks(file: IO[bytes], context: ReadContext) -> Iterator[str]:
    """A file's text in blocks of whole rows, with each line ended by a line feed alone."""
    encoding = marked_encoding(file.read(4)) or context.options.encoding or "utf-8"
    file.seek(0)
    text = io.TextIOWrapper(file, encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    try:
        while block := text.read(BLOCK_CHARS):
            block += text.readline()
            if block.count('"') % 2:
                block += _rest_of_quoted_cell(text)
            block = block.lstrip("\ufeff").rstrip("\x1a")
            yield _mend_stray_bytes(block if block.endswith("\n") else block + "\n", context)
    except UnicodeError as error:
        raise InputError(
            f"The text is not {encoding}. Give the right --text-encoding, or save it as UTF-8.",
            "bad_encoding",
        ) from error


def _rest_of_quoted_cell(text: IO[str]) -> str:
    lines = [text.readline()]
    while len(lines) < _LONGEST_CELL_LINES and lines[-1].count('"') % 2 == 0:
        lines.append(text.readline())
    return "".join(lines)


def _mend_stray_bytes(block: str, context: ReadContext) -> str:
    """Read what is not UTF-8 as Windows-1252, aloud, and only if the result looks Western."""
    stray = None if block.isascii() else _STRAY_BYTE.search(block)
    if not stray:
        return block
    foreign = _NOT_WESTERN.search(block)
    if foreign:
        sample = foreign[0].encode(errors="surrogateescape")
        raise InputError(
            f"The text is not UTF-8: it holds the bytes {sample.hex(' ')}. Give its code page, "
            "as in --text-encoding cp1251, cp1252, gbk or shift_jis, or save it as UTF-8.",
            "bad_encoding",
        )
    block = block.translate(_WINDOWS_1252)
    if not context.assumed_code_page:
        context.assumed_code_page = True
        sample_text = block[max(stray.start() - 10, 0) : stray.end() + 10]
        context.warn(
            f"the text is not UTF-8 and was read as Windows-1252, as in {quote(sample_text)}. "
            "If that looks wrong, give --text-encoding."
        )
    return block
