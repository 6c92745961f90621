"""The link's own databases. They are attached to the key store's, so that one transaction covers all three."""

import os
from collections.abc import Sequence
from pathlib import Path

from qkdpost.keystore.database import DURABLE, Database
from qkdpost.support.atomic import sync_folder
from qkdpost.support.errors import InputError, later_format

LINK_FORMAT = 1
_APPLICATION_ID = 0x514B444C
"""The letters QKDL, in the header of each."""


def attach(database: Database, path: Path, name: str, tables: Sequence[str]) -> None:
    """Open a private database under a name, and create it with these tables if it is new."""
    try:
        if not path.exists():
            os.close(os.open(path, os.O_CREAT | os.O_WRONLY, 0o600))
            sync_folder(path.absolute().parent)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be made: {error.strerror or error}. The link keeps its state there."
        ) from None
    database.run(f"ATTACH ? AS {name}", str(path.absolute()))
    for setting in DURABLE:
        database.run(f"PRAGMA {name}.{setting}")
    with database.locked():
        application, version = (database.value(f"PRAGMA {name}.{own}") for own in ("application_id", "user_version"))
        if not application and not database.value(f"SELECT count(*) FROM {name}.sqlite_master"):
            for table in tables:
                database.run(f"CREATE TABLE {name}.{table}")
            database.run(f"PRAGMA {name}.application_id = {_APPLICATION_ID}")
            database.run(f"PRAGMA {name}.user_version = {LINK_FORMAT}")
        elif application != _APPLICATION_ID:
            raise InputError(f"{path}: is another program's SQLite database, and not a link's state")
        elif version != LINK_FORMAT:
            raise later_format(path, "link state", version)
