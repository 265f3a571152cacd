"""Bytes to text, and text to mappings."""

import io
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import yaml
from charset_normalizer import from_bytes

from torchtide.errors import MAX_FILE_BYTES, InputError, shorten
from torchtide.outputs import mark_as_read

HEAD = 1 << 18  # bytes of a file from which its encoding or its layout is told
# With "ascii" among them, the library takes valid UTF-8 for that, unless it reads as nonsense.
_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


@contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
    mark_as_read([path])
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise InputError(f"The file {path} is larger than the limit of {MAX_FILE_BYTES >> 20} MB.")
        with path.open("rb") as file:
            yield file if file.seekable() else io.BytesIO(file.read(MAX_FILE_BYTES))
    except FileNotFoundError:
        raise InputError(f"The file {path} does not exist.") from None
    except OSError as error:
        raise InputError(f"The file {path} cannot be read: {error.strerror or error}.") from None


def as_text(file: IO[bytes], encoding: str | None = None) -> io.TextIOWrapper:
    """With \\n line endings. A byte that the encoding lacks is spelled out, so that names stay distinct."""
    head = file.read(HEAD)
    while head.isascii() and 0 not in head and file.tell() < MAX_FILE_BYTES and (later := file.read(HEAD)):
        head = later  # plain ASCII says nothing of the encoding
    while HEAD <= len(head) < HEAD + 400 and head[-1] > 127 and (rest := file.read(4)):
        head += rest  # so that it does not end inside a character
    file.seek(0)
    match = from_bytes(head, cp_isolation=_ENCODINGS, threshold=1.0, preemptive_behaviour=False).best()
    try:
        return io.TextIOWrapper(file, encoding or (match.encoding if match else "cp1252"), "backslashreplace")
    except LookupError:
        raise InputError(f"There is no encoding {shorten(encoding)}.") from None


class _TextLoader(yaml.SafeLoader):
    """Keeps every value as text, so that a column named `y` or `no` is not read as a truth value."""

    yaml_implicit_resolvers = {"<": [("tag:yaml.org,2002:merge", re.compile("<<$"))]}

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        keys = [key.value for key, _ in node.value if isinstance(key.value, str)]
        for key in {key for key in keys if keys.count(key) > 1}:
            raise InputError(f"The file sets {shorten(key)} twice.")
        self.flatten_mapping(node)
        node.value = list(dict(node.value).items())  # or merges of merges would grow exponentially
        return node


def read_mapping(path: str | Path, what: str) -> dict[str, Any]:
    """A YAML, JSON or TOML file."""
    path = Path(path)
    with opened(path) as file, as_text(file) as stream:
        text = stream.read().strip("\ufeff\x1a\x00").replace("\u00a0", " ")
    try:
        values = tomllib.loads(text) if path.suffix == ".toml" else yaml.load(text.expandtabs(4), _TextLoader)
    except (yaml.YAMLError, tomllib.TOMLDecodeError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        cause = f"line {mark.line + 1}: {getattr(error, 'problem', '')}" if mark else str(error).splitlines()[0]
        raise InputError(f"The {what} {path} is malformed ({cause}).") from None
    if not isinstance(values or {}, dict):
        raise InputError(f"The {what} {path} must hold lines of the form key: value.")
    return {str(key).strip().replace("-", "_"): value for key, value in (values or {}).items()}
