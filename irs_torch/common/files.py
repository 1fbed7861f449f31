"""Paths: finding inputs, and writing files that appear whole or not at all."""

import codecs
import os
import secrets
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from .checks import warn

PathLike = str | os.PathLike[str]
_LOCK = ".lock"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip


def bundled_folder(name: str) -> Path:
    """Return the path of the folder `train` or `checkpoints`.

    It is inside the package when that is installed, and beside it in a checkout.
    """
    package = Path(__file__).parents[1]
    return package / name if (package / name).is_dir() else package.parent / name


def existing_file(path: PathLike) -> Path:
    """Return `path` with ``~`` expanded, and raise unless it is a file."""
    path = Path(path).expanduser()
    if not path.is_file():
        fault = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise FileNotFoundError(f"{path} {fault}; check the path")
    return path


def read_text(path: Path) -> str:
    """Read a text file in whichever encoding an editor saved it.

    Any legacy code page is read as cp1252, since they differ only in titles and comments.
    """
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if encoding is None and b"\0" in raw[:200].rstrip(b"\0"):
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        return raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        return raw.decode(encoding or "cp1252", errors="replace")


def check_output(path: Path, suffixes: Collection[str], inputs: Iterable[PathLike] = ()) -> None:
    """Raise, before any work, unless `path` has one of `suffixes`, is writable and is no input."""
    if path.suffix.lower() not in suffixes:
        raise ValueError(f"the output {path} must end in one of {', '.join(suffixes)}")
    if path.is_dir():
        raise ValueError(f"the output {path} is a folder; give a file name")
    if path.exists() and any(path.samefile(existing_file(source)) for source in inputs):
        raise ValueError(f"the output {path} would overwrite an input; choose another name")
    try:
        try_writing_in(path.parent)
    except OSError as error:
        raise ValueError(
            f"cannot write {path}: {error.strerror}; create the folder {path.parent} or choose "
            "another"
        ) from None


def try_writing_in(folder: Path) -> None:
    """Raise `OSError` unless a file can be made in `folder`.

    It avoids `tempfile`, which on Windows retries for hours.
    """
    probe = folder / f".{secrets.token_hex(8)}.tmp"
    probe.touch(exist_ok=False)
    probe.unlink()


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, whose file replaces `path` if the block ends without an error."""
    path = Path(path)
    temporary = path.with_name(f".{path.stem[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """Make `folder` and keep other processes out of it. If it is left empty, it is removed.

    The system drops the lock of a killed process. On a file system without locks, the lock file
    itself is the mark, and outlives a kill.
    """
    folder.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise ValueError(
            f"another process is working in {folder}; wait for it, or choose another --output. If "
            f"it was killed, as on another node, delete {folder / _LOCK}"
        ) from None
    except NotImplementedError:
        warn(f"{folder} cannot be locked on this file system; run one process at a time in it")
    try:
        yield
    finally:
        with suppress(OSError):  # while it is held, so that no other process can hold it too
            (folder / _LOCK).unlink()
        lock.release()
        with suppress(OSError):
            folder.rmdir()
