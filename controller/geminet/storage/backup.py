"""A backup: a zip file with a member for each record, and one that gives the format."""

import io
import json
import zlib
from collections.abc import Mapping
from zipfile import ZIP_DEFLATED, BadZipFile, ZipFile

from geminet.errors import InputError
from geminet.storage.record_store import (
    FORMAT_VERSION,
    Changes,
    RecordStores,
    check_format,
    unusable,
)

Contents = Mapping[str, Changes]  # by the name of the store

LARGEST_BACKUP_BYTES = 2**33  # unpacked
_ABOUT = "geminet-backup.json"
_DAMAGE = BadZipFile, EOFError, KeyError, RuntimeError, TypeError, ValueError, zlib.error


def pack_backup(contents: Contents) -> bytes:
    members = {
        f"{store}/{key}": value
        for store, records in contents.items()
        for key, value in records.items()
        if value is not None
    }
    buffer = io.BytesIO()
    with ZipFile(buffer, "w", ZIP_DEFLATED, compresslevel=1) as archive:
        about = {"format_version": FORMAT_VERSION, "records": len(members)}
        for name, value in ({_ABOUT: json.dumps(about).encode()} | members).items():
            archive.writestr(name, value)
    return buffer.getvalue()


def unpack_backup(data: bytes, place: object) -> Contents:
    """Check a backup and return its records. Members' names are only ever keys, never paths."""
    contents: dict[str, dict[str, bytes]] = {store: {} for store in RecordStores._fields}
    try:
        with ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > LARGEST_BACKUP_BYTES:
                raise unusable(place, f"it unpacks to over {LARGEST_BACKUP_BYTES >> 30} GiB")
            if _ABOUT not in archive.namelist():
                raise unusable(place, "it is not a Geminet backup")
            about = json.loads(archive.read(_ABOUT))
            check_format(place, about["format_version"])
            for name in set(archive.namelist()) - {_ABOUT}:
                store, _, key = name.partition("/")
                contents[store][key] = archive.read(name)
            if sum(map(len, contents.values())) != about["records"]:
                raise BadZipFile("some of its records are missing")
    except InputError:
        raise
    except _DAMAGE as error:
        raise unusable(place, f"it is damaged, or not a backup: {error}") from None
    return contents
