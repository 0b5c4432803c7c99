"""Holds the device's state: in memory, where it is read and changed, and in one SQLite file.

No caller ever touches the disk. Two threads take turns to write the changes in their order, a
transaction whole or not at all. The one that has written goes on to sync, and the other writes
meanwhile. So a slow or failing disk holds up nobody, and when it works again, or its file has been
damaged, the file is made anew from memory.
"""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Generic, TypeVar

import msgspec

from judder.edge.daemon.store.damage import DamageLog
from judder.edge.daemon.store.database import (
    NAME,
    DamagedError,
    Database,
    Key,
    Reading,
    Rows,
    database_exists,
    files_of,
    read_database,
    syncing_log,
    write_database,
)

log = logging.getLogger(__name__)
T = TypeVar("T")
RETRY_DISK_S = 10.0
PATIENCE_S = 0.25  # the longest that an alarm waits for the disk
SLOW_S = 1.0  # a disk that is this far behind is a problem
LINEAGE_FOLDER = "lineage"  # made with the database, so it shows when that has gone missing


def read_store(state_dir: Path) -> Reading:
    """Read the records in a state folder that no daemon is using, and change nothing."""
    path = state_dir / NAME
    is_new = not (database_exists(path) or (state_dir / LINEAGE_FOLDER).is_dir())
    return Reading({}) if is_new else read_database(path)


class Store:
    """The records of one state folder. Any thread may call it.

    `first_rows` are those of a store that does not exist yet. With a `refusal`, which says why, it
    leaves the disk alone.
    """

    def __init__(
        self, state_dir: Path, first_rows: Rows | None = None, refusal: str | None = None
    ) -> None:
        self.folder, self.damage, self._path = state_dir, DamageLog(state_dir), state_dir / NAME
        self._lock, self._depth = threading.RLock(), 0
        self._changes: dict[Key, bytes | None] = {}
        self._progress, self._changed = threading.Condition(), threading.Event()
        self._made = self._written = self._synced = 0  # the changes that need a sync, counted
        self._behind_since = self._retry_at = 0.0
        self._database: Database | None = None
        self.failure: str | None = None  # why the disk cannot be written
        self._sync_error: OSError | None = None
        self._turn, self._is_syncing, self._closed = threading.Lock(), False, False
        self._rows: Rows = first_rows or {}
        self._damage: str | None = None  # of the file, until that has been set aside
        try:
            if first_rows is None:
                self._rows, self._damage = read_store(state_dir)
        except OSError as error:  # never write over what could not be read
            refusal = str(error)
        if refusal:
            self.failure, self._retry_at = refusal, float("inf")
        self._tables: dict[tuple[str, str], dict[str, bytes]] = {}  # the same, by kind and asset
        for (kind, asset, name), body in self._rows.items():
            self._tables.setdefault((kind, asset), {})[name] = body
        self._is_current = database_exists(self._path) and not self._damage
        self.may_have_lost_records = bool(self._damage)
        self._written = self._synced = self._write()
        self._threads = [
            threading.Thread(target=self._keep_storing, name="store", daemon=True) for _ in range(2)
        ]
        for thread in self._threads:
            thread.start()

    def table(self, kind: str, record: type[T], asset: str = "") -> "Table[T]":
        return Table(self, kind, asset, record)

    def has(self, key: Key) -> bool:
        return key in self._rows

    def rows(self) -> Rows:
        """Return every record, as it is between two transactions."""
        with self._lock:
            return dict(self._rows)

    def bodies(self, kind: str, asset: str) -> dict[str, bytes]:
        """Return the records of one table, by name."""
        with self._lock:
            return dict(self._tables.get((kind, asset), {}))

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Have the changes within reach the disk together, and no other thread's come between.

        It may be nested. It takes nothing back, so check first; and do no slow work within it.
        """
        with self._lock:
            self._depth += 1
            try:
                yield
            finally:
                self._depth -= 1
                if self._changes and not self._depth:
                    self._changed.set()

    def change(self, key: Key, body: bytes | None, sync: bool = True) -> None:
        """Store or delete a record. Without `sync`, a power cut may take the change back."""
        with self.transaction():
            if self._rows.get(key) == body:
                return
            table = self._tables.setdefault(key[:2], {})
            if self._rows.pop(key, None) is not None:
                del table[key[2]]
            if body is not None:
                self._rows[key] = table[key[2]] = body
            self._changes[key] = body
            if sync and self._made == self._synced:
                self._behind_since = time.monotonic()
            self._made += sync

    def wait_for_disk(self, patience_s: float = PATIENCE_S, synced: bool = True) -> bool:
        """Wait until the changes so far would outlast a power cut, or without `synced` a kill.

        Return whether they would. The patience counts from the oldest change that still waits, so
        a disk that has stalled already keeps nobody waiting.
        """
        with self._lock:
            wanted, is_open = self._made, self._depth > 0
        with self._progress:
            left_s = 0 if is_open else self._behind_since + patience_s - time.monotonic()
            done = self._progress.wait_for(
                lambda: (self._synced if synced else self._written) >= wanted, max(left_s, 0)
            )
        return done and not self.failure

    def check(self) -> None:
        """Look for damage to the file now, and at what a person has cleared away."""
        with self.transaction():
            self._made, self._behind_since = self._made + 1, time.monotonic()
        self._changed.set()
        self.wait_for_disk(RETRY_DISK_S)
        self.damage.refresh()

    def problems(self) -> list[str]:
        found = self.damage.problems()
        if self.failure:
            return [
                f"{self._path} cannot be written ({self.failure}); alarms are kept in memory",
                *found,
            ]
        if self._made > self._synced and time.monotonic() - self._behind_since > SLOW_S:
            return [f"the disk under {self.folder} is slow; alarms are sent ahead of it", *found]
        return found

    def close(self) -> None:
        """Write what waits, and end."""
        self._closed = True
        self._changed.set()
        for thread in self._threads:
            thread.join()
        for _ in range(2):  # if the first fails, the second makes the file anew
            self._retry_at = 0.0 if self._retry_at < float("inf") else self._retry_at
            written = self._write()
        if self._database:
            self._database.close(is_whole=True)  # which syncs the rest
        with self._progress:
            self._written = self._synced = written
            self._progress.notify_all()

    def _keep_storing(self) -> None:
        while True:
            with self._turn:
                if self._closed:
                    return
                if not self._changed.wait(RETRY_DISK_S):
                    self.damage.refresh()
                self._changed.clear()
                written = self._write()
                with self._progress:
                    self._written = written
                    if self._is_syncing or written == self._synced:
                        self._progress.notify_all()
                        continue
                    self._is_syncing = True
            while self._sync():
                pass

    def _write(self) -> int:
        """Write the changes that wait, and return how many have been dealt with by now.

        After a failure of the disk, it tries only now and then.
        """
        with self._lock:
            changes, self._changes, made = self._changes, {}, self._made
            is_due = not self._database and time.monotonic() >= self._retry_at
            rows = dict(self._rows) if is_due else None
        try:
            if rows is not None:
                self._open_database(rows)
            elif self._database:
                if error := self._sync_error:
                    raise error
                self._database.write(changes)
        except DamagedError as damage:
            self._damage = str(damage)
            self._retry_at = 0.0 if rows is None else time.monotonic() + RETRY_DISK_S
            self._keep_damaged_files()
            self._close_database()
            self._changed.set()
            if rows is None:
                return self._written  # the next round stores these changes
        except OSError as error:
            self.failure, self._retry_at = str(error), time.monotonic() + RETRY_DISK_S
            self._close_database()
        return made

    def _open_database(self, rows: Rows) -> None:
        is_current, self._is_current, self._sync_error = self._is_current, False, None
        if not self._keep_damaged_files():
            raise OSError("the damaged file cannot be set aside")
        if not is_current:
            self.folder.mkdir(parents=True, exist_ok=True)
            write_database(self._path, rows)
        self._database = Database(self._path)
        (self.folder / LINEAGE_FOLDER).mkdir(exist_ok=True)
        if self.failure:
            log.info("%s: can be written again", self._path)
        self.failure = None

    def _keep_damaged_files(self) -> bool:
        why = f"{self._path} {self._damage}, and all that could be read of it was kept"
        if self._damage and self.damage.set_aside(why, *files_of(self._path), copy=True):
            self._damage = None
        return not self._damage

    def _close_database(self) -> None:
        if self._database:
            self._database.close()
        self._database = None

    def _sync(self) -> bool:
        """Sync what has been written, and tell whether more has been written meanwhile.

        Those who wait for the writing are woken last, or their work would delay the sync.
        """
        written = self._written
        try:
            with syncing_log(self._path), self._progress:
                self._progress.notify_all()
        except OSError as error:
            self._sync_error = error
            self._changed.set()
        with self._progress:
            self._synced, self._behind_since = written, time.monotonic()
            self._progress.notify_all()
            self._is_syncing = self._written > written
            return self._is_syncing


class Table(Generic[T]):
    """The records of one kind and one asset, each under a name. They are stored as JSON."""

    def __init__(self, store: Store, kind: str, asset: str, record: type[T]) -> None:
        self._store, self._prefix, self._record = store, (kind, asset), record

    def load(self, start: str = "") -> dict[str, T]:
        """Return the records whose names start so, in the order that they changed.

        An unreadable one is set aside.
        """
        store, found = self._store, {}
        for name, body in store.bodies(*self._prefix).items():
            if name.startswith(start):
                try:
                    found[name] = msgspec.json.decode(body, type=self._record)
                except (msgspec.DecodeError, UnicodeError) as error:
                    what = " ".join(filter(None, (*self._prefix, name)))
                    why = f"the stored {what} cannot be read ({error})"
                    if store.damage.set_aside(why, content=body):
                        self.delete(name)
                    store.may_have_lost_records = True
        return found

    def has(self, name: str) -> bool:
        return self._store.has((*self._prefix, name))

    def put(self, name: str, record: T, sync: bool = True) -> None:
        self._store.change((*self._prefix, name), msgspec.json.encode(record), sync)

    def delete(self, name: str, sync: bool = True) -> None:
        self._store.change((*self._prefix, name), None, sync)
