"""Telling UTF-16 from other text, with or without its byte order mark."""

import codecs


def wide_encoding(data: bytes) -> str | None:
    """Return the UTF-16 codec that the first four bytes indicate, or None for other text."""
    if data.startswith(codecs.BOM_UTF16_LE) or (data[1:4:2] == b"\0\0" and all(data[0:3:2])):
        return "utf-16-le"
    if data.startswith(codecs.BOM_UTF16_BE) or (data[0:3:2] == b"\0\0" and all(data[1:4:2])):
        return "utf-16-be"
    return None
