"""Bytes to text and to mappings: the one place that deals with encodings and line endings."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

import yaml

from torchtide.errors import MAX_FILE_BYTES, InputError, shorten
from torchtide.outputs import mark_as_read

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def read_bytes(path: Path) -> bytes:
    mark_as_read([path])
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"The file {path} is larger than the limit of {MAX_FILE_BYTES >> 20} MB.")
        return path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"The file {path} does not exist.") from None
    except OSError as error:
        raise InputError(f"The file {path} cannot be read: {error.strerror}.") from None


def _guess_encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    head = raw[:2000]
    if head.count(0) > len(head) / 4:  # digits in UTF-16 have a zero in every other byte
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def decode(path: Path, raw: bytes, encoding: str | None = None) -> tuple[str, list[str]]:
    """The text with \\n line endings, and a note if the code page was a guess."""
    notes = []
    try:
        text = raw.decode(encoding or _guess_encoding(raw))
    except LookupError:
        raise InputError(f"There is no encoding {shorten(encoding)}.") from None
    except UnicodeError:
        if encoding or _guess_encoding(raw) not in ("utf-8", "utf-8-sig"):
            raise InputError(f"The file {path} is not valid {encoding or _guess_encoding(raw)} text.") from None
        # Digits are the same in all legacy code pages, so only the spelling of names is at stake.
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
        notes.append(f"{path.name} is not UTF-8 and was read as Windows-1252; if names look wrong, give --encoding.")
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise InputError(f"The file {path} is not text: save it as CSV, xlsx, npy or npz.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n"), notes


class _TextLoader(yaml.BaseLoader):
    """Keeps every value as text, so that a column named `y` or `no` is not read as a truth value."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value if isinstance(key.value, str)]
        for key in {key for key in keys if keys.count(key) > 1}:
            raise InputError(f"The file sets {shorten(key)} twice.")
        return super().construct_mapping(node, deep)


def read_mapping(path: str | Path, what: str) -> dict[str, Any]:
    """A YAML, JSON or TOML file."""
    path = Path(path)
    text = decode(path, read_bytes(path))[0].replace("\u00a0", " ")
    try:
        values = tomllib.loads(text) if path.suffix == ".toml" else yaml.load(text.expandtabs(4), _TextLoader)
    except (yaml.YAMLError, tomllib.TOMLDecodeError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        cause = f"line {mark.line + 1}: {getattr(error, 'problem', '')}" if mark else str(error).splitlines()[0]
        raise InputError(f"The {what} {path} is malformed ({cause}).") from None
    if not isinstance(values or {}, dict):
        raise InputError(f"The {what} {path} must hold lines of the form key: value.")
    return {key.strip().replace("-", "_"): value for key, value in (values or {}).items()}
