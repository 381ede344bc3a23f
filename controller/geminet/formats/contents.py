"""The bytes of files: read with their names in any error, and written whole or not at all."""

import gzip
import io
import os
import re
import secrets
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from geminet.errors import InputError

FilePath = str | os.PathLike[str]

# JSON under a comment or a code fence goes to the JSON parser too, which names that line.
JSON_START = re.compile(r'\s*+(?:(?://|/\*|#|```).*+\s*+)*+(?:\{|\[\s*[\[{"\]])')
_GZIP_MAGIC = b"\x1f\x8b"
_LARGEST_SECRET_BYTES = 2**20


@contextmanager
def naming_file(path: FilePath) -> Iterator[None]:
    """Put the file's name before the field of any InputError."""
    try:
        yield
    except InputError as error:
        field = f"{os.fspath(path)}: {error.field}" if error.field else os.fspath(path)
        raise InputError(error.reason, field) from None


@contextmanager
def located(where: str) -> Iterator[None]:
    """Put an entry's place before the field of any InputError."""
    try:
        yield
    except InputError as error:
        raise InputError(error.reason, ", ".join(filter(None, (where, error.field)))) from None


def check_folder(path: Path) -> None:
    """Refuse a file that could not be written, before time is spent on its content."""
    folder = path.resolve().parent
    if not folder.is_dir():
        raise InputError("its folder does not exist", str(path))
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError("its folder is not writable", str(path))


def file_contents(path: FilePath, limit: int, *, allow_gzip: bool = False) -> bytes:
    with Path(path).open("rb") as file:
        size, blocks = os.fstat(file.fileno()).st_size, []
        received = 0  # A pipe does not tell its size.
        while max(size, received) <= limit and (block := file.read(max(size - received, 2**20))):
            blocks.append(block)
            received += len(block)
    if max(size, received) > limit:
        raise InputError(f"is larger than the limit of {limit // 2**20:,} MiB")
    data = b"".join(blocks)
    if not data or data.isspace():
        raise InputError("is empty")
    if data.startswith(_GZIP_MAGIC) and not allow_gzip:
        raise InputError("is gzip-compressed, which is not read here; unpack it first")
    return data


def secret_in(path: Path, setting: str) -> bytes:
    """A file's one line. No error repeats the file's name, which may be the secret by mistake."""
    try:
        return file_contents(path, _LARGEST_SECRET_BYTES).strip(b"\r\n")
    except (OSError, InputError) as error:
        why = f"cannot be read: {error.strerror}" if isinstance(error, OSError) else error
        raise InputError(f"its file {why}", setting) from None


def unzipped(data: bytes, limit: int) -> bytes:
    """Unpack gzip to at most `limit` bytes. Any other data comes back as it is."""
    if not data.startswith(_GZIP_MAGIC):
        return data
    try:
        # Measuring first keeps a small file that unpacks to gigabytes from taking the memory.
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as stream:
            while stream.read(2**20):
                if stream.tell() > limit:
                    raise InputError(f"unpacks to more than the limit of {limit // 2**20:,} MiB")
            stream.rewind()
            return stream.read()
    except (OSError, EOFError, zlib.error):
        raise InputError("is a gzip file that is damaged or cut short") from None


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file to write, which takes the place of `path` only if the block ends normally."""
    target = path.resolve()  # A symbolic link keeps pointing at the new file.
    draft = target.with_name(f".geminet-{secrets.token_hex(6)}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                draft.chmod(target.stat().st_mode)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)
