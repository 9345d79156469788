"""Text from bytes, in whichever encoding and with whichever line ends it was saved."""

import codecs

# UTF-32 comes first, since its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN_CHARACTERS = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{NO-BREAK SPACE}": " ",
        "\N{NARROW NO-BREAK SPACE}": " ",
        "\N{BYTE ORDER MARK}": None,
        "\x1a": None,  # ends a file in DOS
    }
)
_SAMPLE_BYTES = 4096


def _unicode_encoding(raw: bytes) -> str:
    """Return the encoding that the bytes have if they are Unicode."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero byte in each ASCII character.
    sample = raw[:_SAMPLE_BYTES]
    if sample.count(0) <= len(sample) // 3:
        return "utf-8"
    if sample[1::2].count(0) > sample[::2].count(0):
        return "utf-16-le"
    return "utf-16-be"


def decode(raw: bytes) -> str:
    """Return the text, with plain spaces, minus signs and line ends.

    What is not Unicode is read as Latin-1: numbers are the same in every 8-bit code page.
    """
    try:
        text = raw.decode(_unicode_encoding(raw))
    except UnicodeDecodeError:
        text = raw.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    if "\0" in text:
        raise ValueError("not a text file")
    text = text.translate(_PLAIN_CHARACTERS)
    return text.replace("\r\n", "\n").replace("\r", "\n")
