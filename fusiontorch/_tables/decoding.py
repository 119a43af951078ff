"""From a text file's bytes to its characters."""

import codecs
import re
from contextlib import suppress

import charset_normalizer

_MARKS = {  # UTF-32's begin like UTF-16's, so they come first
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{number}" for number in (*range(1250, 1258), 874, 932, 949, 950)] + ["gb18030"]
_POLISH = rb"[a-z\xe0-\xff][\xa3\xb3\xb9\xbf][a-z\xe0-\xff]"  # in cp1252, signs inside a word
# Files that begin as text does, or that a user of statistics may have.
_KINDS = {
    rb"%PDF-": "a PDF document",
    rb"\{\\rtf": "an RTF document",
    rb"(?i)\s*<(!doctype html|html|\?xml)": "an HTML or XML document",
    rb"(RD[XAB][23]\n)?[XB]\n\x00\x00\x00[\x02\x03]": "an R data file",
    rb"ARROW1\x00|FEA1": "a Feather or Arrow file",
    rb"\x80[\x02-\x05]": "a Python pickle",
    rb"\x93NUMPY": "a NumPy array",
    rb"SQLite format 3\x00": "an SQLite database",
    rb"(?s).{257}ustar": "a tar archive",
}
_AMOUNT = re.compile(r"[-+(]?\s?[€£¥]?\s?-?[0-9][0-9.,'’\s]*[€£¥%]?[-)]?")
_SAMPLE = 1 << 20
_STRAY = re.compile("[\udc80-\udcff]")  # how "surrogateescape" keeps a byte that is not UTF-8


def decode(data: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text. An encoding that had to be guessed adds a note."""
    if encoding is None:
        _require_text(data)
    if (encoding := encoding or _unicode_form(data)) is not None:
        return _decoded(data, encoding)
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


def _require_text(data: bytes) -> None:
    """Any other file is refused by the name of its kind."""
    head = data[:4096]
    controls = len(re.findall(rb"[\x00-\x08\x0e-\x19]", head))
    kind = next((name for start, name in _KINDS.items() if re.match(start, head)), None)
    if kind is None and (controls <= len(head) / 20 or _unicode_form(data)):
        return
    if kind is None:
        import puremagic

        with suppress(puremagic.PureError):
            kind = next((m.name for m in puremagic.magic_string(data[: 1 << 16])), None)
    raise ValueError(
        f"This is not a table in a known format{f', but: {kind}' if kind else ''}. Save the table "
        "as CSV, xlsx or Parquet."
    )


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
    fields = [field.strip() for field in dict.fromkeys(fields) if not field.isascii()]
    # A wrong page only garbles a word, but it would turn a column of amounts into text.
    numeric = [field for field in fields if re.search(rb"[0-9]", field)]
    amounts = {
        page: {f for f in numeric if _AMOUNT.fullmatch(f.decode(page, "replace"))}
        for page in _CODE_PAGES
    }
    most = max(amounts.values(), key=len)
    pages = [page for page in _CODE_PAGES if len(amounts[page]) >= len(most) * (len(most) > 1)]
    plain = "cp1252" if "cp1252" in pages else pages[0]
    words = b" ".join(field for field in fields if field not in most)
    if not re.search(rb"[\x81-\x9f\xb3\xb9\xbf-\xff]", words):  # signs alone, as in "cost (£)"
        return plain
    matches = charset_normalizer.from_bytes(words, cp_isolation=pages, threshold=0.5)
    best = matches.best()
    # Western text has its accents among plain letters, and is the likeliest where pages tie.
    western = len(b"".join(re.findall(rb"[\x80-\xff]{3,}", words))) < len(words) / 10
    western &= not re.search(_POLISH, words)
    tied = [m for m in matches if best is not None and m.chaos <= best.chaos + 0.05]
    if best is None or (western and any("cp1252" in m.could_be_from_charset for m in tied)):
        return plain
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
