"""Text as editors and spreadsheets save it, names as people compare them, and values as TOML spells them."""

import codecs
import json
import re
from functools import lru_cache
from typing import Any

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(head: bytes) -> str:
    """The encoding of a file that starts with these bytes: marked, UTF-16, UTF-8, or else Windows-1252."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head[1::2].count(0) > len(head) / 4:
        return "utf-16-le"
    if head[0::2].count(0) > len(head) / 4:
        return "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


@lru_cache(maxsize=2**12)
def plain_name(name: str) -> str:
    """A name less its case, spaces and punctuation, so that X/errors, "x errors" and XErrors are one."""
    return re.sub(r"[\W_]+", "", name.casefold())


def natural_key(name: str) -> list[tuple[int, str]]:
    """A sort key under which run_2 comes before run_10."""
    parts = [part.lstrip("0") if n % 2 else part for n, part in enumerate(re.split(r"([0-9]+)", name.casefold()))]
    return [(len(part) * (n % 2), part) for n, part in enumerate(parts)]


def as_toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {as_toml(item)}" for key, item in value.items()) + " }"
    return escaped(json.dumps(value, ensure_ascii=False))


def escaped(toml: str, encoding: str = "utf-8") -> str:
    """TOML with an escape for each character that cannot be shown, or that the encoding lacks."""

    def spelt(match: re.Match[str]) -> str:
        character, code = match[0], ord(match[0])
        if character.isprintable() and character.encode(encoding, "ignore"):
            return character
        return f"\\u{code:04x}" if code < 2**16 else f"\\U{code:08x}"

    return re.sub(r"[^\n -~]", spelt, toml)
