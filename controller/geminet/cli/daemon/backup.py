"""`geminet backup`: save the state of a running daemon, or of a stopped one's folder."""

import argparse
from pathlib import Path

from geminet.cli.rest_arguments import add_rest, client_for
from geminet.cli.terminal import printable
from geminet.daemon.operations.backups import revision_of
from geminet.errors import InputError
from geminet.formats.contents import replacing
from geminet.storage.backup import pack_backup, unpack_backup
from geminet.storage.folder import open_folder, store_files


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the zip file to write")
    place = parser.add_mutually_exclusive_group()
    place.add_argument("--state-dir", type=Path, metavar="DIR", help="a stopped daemon's folder")
    add_rest(parser, place)


def run(arguments: argparse.Namespace) -> int:
    if folder := arguments.state_dir:
        if arguments.file.resolve() in store_files(folder.resolve()):
            raise InputError("is part of the state itself", str(arguments.file))
        with open_folder(folder, create=False) as record_stores:
            data = pack_backup({name: one.read() for name, one in record_stores._asdict().items()})
    else:
        data = client_for(arguments).fetch("GET", "/v1/backup")
    origin = folder or "the daemon's reply"
    revision = revision_of(unpack_backup(data, origin), origin)
    with replacing(arguments.file) as file:
        file.write(data)
    print(f"Saved revision {revision} to {printable(str(arguments.file))}.")
    return 0
