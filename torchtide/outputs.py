"""Writing files so that none is lost: all or nothing, and never over one that was read or that nobody named."""

import itertools
import os
import uuid
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from pathlib import Path

from torchtide.errors import InputError

_read: ContextVar[set[Path] | None] = ContextVar("read", default=None)


@contextmanager
def keeping_what_is_read() -> Iterator[None]:
    """Around a command, or as its decorator: no file that is read inside can be replaced there."""
    token = _read.set(set() if _read.get() is None else _read.get())
    try:
        yield
    finally:
        _read.reset(token)


def mark_as_read(paths: Iterable[str | Path]) -> None:
    if (read := _read.get()) is not None:
        read.update(Path(path).absolute() for path in paths)


def check_outputs(paths: Iterable[Path], may_replace: Collection[Path] = ()) -> None:
    """`write_files` checks this too. Call it before long work, so that a refusal comes early."""
    for path in filter(os.path.isfile, paths):
        if any(os.path.exists(source) and path.samefile(source) for source in _read.get() or ()):
            raise InputError(f"Writing {path} would replace a file that is read: choose another place with --out.")
        if path not in may_replace:
            raise InputError(f"Writing {path} would replace a file that was not named: move it, or give another --out.")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """A full disk or a missing permission becomes one sentence."""
    try:
        yield
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror or error}.") from None


def _temporary(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex}.part")


def leftovers(path: Path) -> list[Path]:
    """The temporary files of a process that was killed while it wrote this path."""
    return list(path.parent.glob(f".{path.name}.{'[0-9a-f]' * 32}.part"))


def remove_if_empty(folder: Path) -> None:
    if folder.is_dir() and not any(folder.iterdir()):
        folder.rmdir()


def write_files(files: Mapping[Path, bytes], may_replace: Collection[Path] = ()) -> None:
    """Write all of the files or none, and make their folders. `may_replace` holds the paths that the user named.

    The last file appears last, so it can vouch for the others.
    """
    check_outputs(files, may_replace)
    new, old = {path: _temporary(path) for path in files}, {path: _temporary(path) for path in files}
    with ExitStack() as undo:
        for path, content in files.items():
            with writing(path):
                for folder in (folder for folder in reversed(path.parents) if not folder.exists()):
                    folder.mkdir(exist_ok=True)
                    undo.callback(remove_if_empty, folder)
                undo.callback(_remove, new[path])
                new[path].write_bytes(content)
        for path in reversed([*files]) if len(files) > 1 else ():  # a single file is replaced in one step
            with writing(path):
                if path.is_file():
                    undo.callback(path.replace(old[path]).replace, path)
        for path in files:
            with writing(path):
                undo.callback(_remove, new[path].replace(path))
        undo.pop_all()
    for path in old.values():
        _remove(path)


def _remove(path: Path) -> None:
    if os.path.lexists(path):
        path.unlink()


def write_file(path: Path, content: bytes) -> None:
    """To a path that the user named."""
    with writing(path):
        if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced by renaming
            path.write_bytes(content)
        else:
            write_files({path: content}, may_replace=[path])


def unused(folder: Path, stem: str, *suffixes: str) -> Path:
    """A file's name that replaces nothing, with any of the suffixes. It has the first."""
    stems = (stem if number == 1 else f"{stem}-{number}" for number in itertools.count(1))
    free = next(name for name in stems if not any(os.path.lexists(folder / (name + suffix)) for suffix in suffixes))
    return folder / (free + suffixes[0])
