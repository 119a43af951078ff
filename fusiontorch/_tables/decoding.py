"""From a text file's bytes to its characters."""

import codecs
import re

import charset_normalizer

_MARKS = {  # UTF-32's begin like UTF-16's, so they come first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1258), 874, 932, 949, 950)] + ["gb18030"]
_POLISH = rb"[a-z\xe0-\xff][\xa3\xb3\xb9\xbf][a-z\xe0-\xff]"  # in cp1252, signs inside a word
_SAMPLE = 1 << 20
_STRAY = re.compile("[\udc80-\udcff]")  # how "surrogateescape" keeps a byte that is not UTF-8


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text. An encoding that had to be guessed adds a note."""
    encoding = encoding or _unicode_form(data)
    if encoding is not None:
        return _decoded(data, encoding)
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", data[:4096])) > len(data[:4096]) / 20:
        raise ValueError("This is not a table in a known format. Save it as CSV, xlsx or Parquet.")
    text = data.decode("utf-8-sig", "surrogateescape")
    if (stray := _STRAY.search(text)) is None:
        return text
    around = text[max(0, stray.start() - _SAMPLE) : stray.start() + _SAMPLE]
    if len(re.findall("[\x80-\ud7ff]", around)) > 3 * len(_STRAY.findall(around)):
        notes.append(
            f"The file is UTF-8 but for stray bytes, first on line {_line(text, stray.start())}. "
            "They were read as cp1252."
        )
        return _STRAY.sub(lambda m: bytes([ord(m[0]) - 0xDC00]).decode("cp1252", "replace"), text)
    encoding = _code_page(data)
    notes.append(f"The file is not UTF-8, and was read as {encoding}. --encoding sets another.")
    return _decoded(data, encoding)


def _unicode_form(data: bytes) -> str | None:
    """UTF-16 or UTF-32, by its mark or by the zero in every other byte."""
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    even, odd = (part.count(0) / max(len(part), 1) for part in (data[:4096:2], data[1:4096:2]))
    if abs(even - odd) > 0.5:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _code_page(data: bytes) -> str:
    """Judged on the words alone, which a table's digits would drown."""
    first = next(re.finditer(rb"[\x80-\xff]", data)).start()
    fields = re.split(rb'[,;\t\r\n"]', data[max(0, first - 100) : first + _SAMPLE])[:-1] or [data]
    words = b" ".join(dict.fromkeys(field for field in fields if not field.isascii()))
    matches = charset_normalizer.from_bytes(words, cp_isolation=_CODE_PAGES, threshold=0.5)
    best = matches.best()
    # Western text has its accents among plain letters, and is the likeliest where pages tie.
    western = len(b"".join(re.findall(rb"[\x80-\xff]{3,}", words))) < len(words) / 10
    western &= not re.search(_POLISH, words)
    tied = [m for m in matches if best is not None and m.chaos <= best.chaos + 0.05]
    if best is None or (western and any("cp1252" in m.could_be_from_charset for m in tied)):
        return "cp1252"
    return best.encoding


def _decoded(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding).removeprefix("\ufeff")
    except LookupError:
        raise ValueError(
            f"There is no encoding {encoding!r}. Give --encoding one such as utf-8 or cp1252."
        ) from None
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(encoding, "replace")
        raise ValueError(
            f"Line {_line(before, len(before))} is not valid {encoding}. Name the file's encoding "
            "with --encoding, or save it as UTF-8."
        ) from None


def _line(text: str, position: int) -> int:
    return 1 + text.count("\n", 0, position)
