"""Text from bytes, in the encodings that editors and spreadsheets write."""

import codecs

from geminet.errors import InputError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def decode_text(data: bytes, code_page: str | None = None) -> str:
    """The text, without a byte-order mark and with "\\n" ending its lines.

    `code_page` is tried where unmarked text is not UTF-8. That is a guess, so give one only if
    a wrong guess cannot pass unnoticed.
    """
    marked = _marked_encoding(data)
    encoding = marked or "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if marked or code_page is None or (code_page == "cp1252" and _is_mostly_utf8(data)):
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise InputError(
                f"is not valid {encoding.upper()} text; save it as UTF-8", f"line {line}"
            ) from None
        text = data.decode(code_page, "replace")
    if "\0" in text:
        raise InputError("is neither text nor a binary format that is read here")
    # Ctrl-Z is the end-of-file mark that some Windows tools still append.
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _is_mostly_utf8(data: bytes) -> bool:
    """Whether stray bytes are damage to UTF-8, whose accents another code page would garble."""
    text = data.decode("utf-8", "replace")
    invalid = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - invalid > invalid


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows in the zero half of its first, ASCII, letter.
    if len(data) >= 2 and data[:2].count(0) == 1 and len(data) % 2 == 0:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return None
