"""Reads and writes the store's SQLite file: one table of records, each with its checksum.

A record that changes is deleted and appended anew, and the table has no index. So a transaction
writes few pages, and any leaf page can be read without the others.
"""

import os
import sqlite3
import zlib
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from judder.common.atomic_write import replacing, sync_to_disk
from judder.common.errors import InputError
from judder.common.sqlite_salvage import WAL_MAGIC, count_commits, salvage_rows

NAME, VERSION = "state.db", 2  # format 1 was `outbox.db`, with many files beside it
PAGE = 1024  # a transaction rewrites each page that it touches, so small ones spare the card
TABLE = "CREATE TABLE records (kind TEXT, asset TEXT, key TEXT, body BLOB, checksum INTEGER)"
INSERT = "INSERT INTO records VALUES (?, ?, ?, ?, ?)"
# SQLite's `application_id` is 1 while the database is open, and may need its log.
OPEN_FLAG_AT = 68

Key = tuple[str, str, str]  # a record's kind, its asset or "", and its name
Rows = dict[Key, bytes]


class DamagedError(Exception):
    """A database cannot be trusted. The message says why, after the file's name."""


class Reading(NamedTuple):
    """All that could be read from a database, and what is wrong with it."""

    rows: Rows
    damage: str | None = None


def log_path(path: Path) -> Path:
    return Path(f"{path}-wal")


@contextmanager
def opened_to_read(path: Path, newest: int) -> Iterator[sqlite3.Connection]:
    """Open a database without writing or locking, which works on a read-only disk too."""
    try:
        with path.open("rb") as file:
            if not file.seek(0, 2):
                raise DamagedError("is empty")
    except FileNotFoundError:
        raise DamagedError("is missing") from None
    commits, lost_commits = count_commits(path, PAGE)
    if lost_commits:
        raise DamagedError("has a corrupt log")
    # The second way ignores the log, which SQLite would delete if it found nothing in it.
    options = "mode=ro&vfs=unix-none" if commits else "immutable=1"
    try:
        address = f"{path.absolute().as_uri()}?{options}"
        with closing(sqlite3.connect(address, uri=True)) as database:
            database.execute("PRAGMA locking_mode = EXCLUSIVE")
            (version,) = database.execute("PRAGMA user_version").fetchone()
            if version > newest:
                raise DamagedError(f"has the format {version}, which needs a newer judder")
            if (found := database.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise DamagedError(f"is corrupt ({found.splitlines()[-1]})")
            yield database
    except (sqlite3.Error, UnicodeError) as error:
        raise DamagedError(f"is corrupt ({error})") from None


def read_database(path: Path) -> Reading:
    """Read every record that is intact. A file that may not be opened raises an OSError."""
    if (whole := _successor(path)).exists():
        path = whole
    try:
        with opened_to_read(path, VERSION) as database:
            query = "SELECT rowid, kind, asset, key, body, checksum FROM records"
            found = {rowid: tuple(values) for rowid, *values in database.execute(query)}
        if not all(map(_is_intact, found.values())):
            raise DamagedError("is corrupt (a record has changed)")
        if (
            _read_bytes(path, OPEN_FLAG_AT, 4) != bytes(4)
            and _read_bytes(log_path(path), 0, 3) != WAL_MAGIC
        ):
            raise DamagedError("has lost its log")
        return Reading(_by_key(found))
    except DamagedError as damage:
        return Reading(_by_key(_salvage(path)), str(damage))


def write_database(path: Path, rows: Mapping[Key, bytes]) -> None:
    """Make a database that holds just these records. A kill leaves the old one or the new."""
    with (
        _disk_errors(),
        replacing(_successor(path)) as draft,
        closing(sqlite3.connect(draft)) as database,
    ):
        database.execute(f"PRAGMA page_size = {PAGE}")
        database.execute("PRAGMA journal_mode = OFF")
        database.execute("PRAGMA synchronous = OFF")
        database.execute(f"PRAGMA user_version = {VERSION}")
        with database:
            database.execute(TABLE)
            database.executemany(INSERT, (_row(key, body) for key, body in rows.items()))
        database.execute("PRAGMA journal_mode = WAL")
    _finish_replacing(path)


def database_exists(path: Path) -> bool:
    return any(map(os.path.lexists, (path, _successor(path))))


class Database:
    """The file, open for writing. Every failure is an OSError, or else a DamagedError."""

    def __init__(self, path: Path) -> None:
        self._path, self._files = path, files_of(path)
        _finish_replacing(path)
        with _disk_errors():
            self._connection = sqlite3.connect(path, check_same_thread=False, isolation_level=None)
        try:
            with _disk_errors():
                self._prepare()
        except BaseException:
            self.close(is_whole=True)
            raise

    def _prepare(self) -> None:
        execute = self._connection.execute
        # An exclusive log needs no shared-memory file, whose pages fault on a full disk.
        execute("PRAGMA locking_mode = EXCLUSIVE")
        execute("PRAGMA journal_mode = WAL")
        execute("PRAGMA synchronous = NORMAL")  # `syncing_log` does the rest
        execute("PRAGMA wal_autocheckpoint = 400")
        execute("PRAGMA cache_size = -256")
        execute("PRAGMA secure_delete = FAST")
        execute("PRAGMA application_id = 1")
        execute("PRAGMA wal_checkpoint")
        execute(f"PRAGMA user_version = {VERSION}")  # starting the log takes a sync, so do it now
        rows = execute("SELECT kind, asset, key, rowid FROM records")
        self._rowids = {row[:3]: row[3] for row in rows}
        self._stats = self._stat_files()

    def write(self, changes: Mapping[Key, bytes | None]) -> None:
        """Store some records and delete others, all or none. It outlasts a kill at once."""
        self._check_untouched()
        if not changes:
            return
        with _disk_errors(), self._connection as database:
            database.execute("BEGIN")
            stale = [(self._rowids.pop(key),) for key in changes if key in self._rowids]
            for key, body in changes.items():  # first, so that a new rowid is higher than the old
                if body is not None:
                    self._rowids[key] = database.execute(INSERT, _row(key, body)).lastrowid
            database.executemany("DELETE FROM records WHERE rowid = ?", stale)
        self._stats = self._stat_files()

    def close(self, is_whole: bool = False) -> None:
        """Close it. Unless it `is_whole`, the next start takes it to have lost something."""
        with suppress(sqlite3.Error):
            self._connection.execute("PRAGMA application_id = 0" if is_whole else "")
        with suppress(sqlite3.Error):
            self._connection.close()

    def _check_untouched(self) -> None:
        """Notice damage from outside, which SQLite's cache would hide until the next start."""
        known, self._stats = self._stats, self._stat_files()
        for before, now in zip(known, self._stats, strict=True):
            if before and not (
                now and now.st_ino == before.st_ino and now.st_size >= before.st_size
            ):
                raise DamagedError("was cut short or deleted while the daemon ran")
        if _times(known) != _times(self._stats) and (damage := read_database(self._path).damage):
            raise DamagedError(damage)

    def _stat_files(self) -> list[os.stat_result | None]:
        return [_stat(path) for path in self._files]


def _stat(path: Path) -> os.stat_result | None:
    try:
        return path.stat()
    except (FileNotFoundError, NotADirectoryError):
        return None


def _times(stats: list[os.stat_result | None]) -> list[int]:
    return [stat.st_mtime_ns for stat in stats if stat]


def files_of(path: Path) -> tuple[Path, Path]:
    return path, log_path(path)


@contextmanager
def syncing_log(path: Path) -> Iterator[None]:
    """Make all that has been written outlast a power cut, the moment that the block ends."""
    try:
        log = os.open(log_path(path), os.O_RDONLY)
    except FileNotFoundError:
        yield
        return
    try:
        yield
        os.fdatasync(log)
    finally:
        os.close(log)


@contextmanager
def _disk_errors() -> Iterator[None]:
    try:
        yield
    except (sqlite3.OperationalError, InputError) as error:
        raise OSError(str(error)) from None
    except sqlite3.Error as error:
        raise DamagedError(f"is corrupt ({error})") from None


def _read_bytes(path: Path, start: int, count: int) -> bytes:
    with suppress(FileNotFoundError), path.open("rb") as file:
        file.seek(start)
        return file.read(count)
    return b""


def _successor(path: Path) -> Path:
    return Path(f"{path}.new")


def _finish_replacing(path: Path) -> None:
    """Put a whole new file in the database's place. The old one's log must not apply to it."""
    if _successor(path).exists():
        log_path(path).unlink(missing_ok=True)
        _successor(path).replace(path)
        with suppress(OSError):  # some file systems cannot sync a folder
            sync_to_disk(path.parent)


def _row(key: Key, body: bytes) -> tuple[Any, ...]:
    return *key, body, zlib.crc32(body, zlib.crc32("\0".join(key).encode()))


def _is_intact(values: tuple[Any, ...]) -> bool:
    shaped = tuple(map(type, values)) == (str, str, str, bytes, int)
    return shaped and _row(values[:3], values[3]) == values


def _salvage(path: Path) -> dict[int, tuple[Any, ...]]:
    return {
        rowid: values for rowid, values in salvage_rows(path, PAGE) if rowid and _is_intact(values)
    }


def _by_key(found: Mapping[int, tuple[Any, ...]]) -> Rows:
    return {values[:3]: values[3] for _, values in sorted(found.items())}
