"""Telling how an editor or a spreadsheet has encoded a text file."""

import codecs

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def encoding_of(content: bytes) -> str:
    """By its byte-order mark, or by the zeros of UTF-16 without one. Anything else is taken for UTF-8."""
    if marked := next((encoding for mark, encoding in _MARKS.items() if content.startswith(mark)), None):
        return marked
    if 0 in content[:2]:
        return "utf-16-le" if content[0] else "utf-16-be"
    return "utf-8-sig"
