"""Collects each asset's history in memory, and writes it in batches on a thread of its own.

No alarm ever waits for it: the threads that feed it hold a lock only to add to a list.
"""

import array
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from datetime import datetime
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import NamedTuple, TypeVar

import msgspec
import numpy as np

from judder.common.atomic_write import replacing
from judder.common.errors import InputError
from judder.edge.daemon.mqtt.payloads import AssetState, Event, encode_payload
from judder.edge.daemon.store.files import StateFiles
from judder.edge.history.file import (
    FINEST_S,
    CorruptHistoryError,
    HistoryFile,
    StoredEvent,
    history_path,
)
from judder.edge.history.rows import LEVELS, STATES, HistoryRows

log = logging.getLogger(__name__)
T = TypeVar("T")
WRITE_EVERY_S, WRITE_AFTER_EVENT_S = 900.0, 30.0  # which is what a power cut can lose
WRITE_ROWS = 256  # a replay fills this many sooner
MOST_WAITING = 2048  # rows, and events, that are kept while the disk fails

Summary = tuple[float, float, float]  # the mean, the lowest and the highest


class _Row(NamedTuple):
    """A row of `HistoryRows` that waits to be written, in a quarter of the memory."""

    time: float
    running: float
    state: int
    alarm: int
    values: bytes  # float32
    names: tuple[str, ...]


class AssetHistory:
    """One asset's history: its file, and what has not been written yet. Any thread may call it."""

    def __init__(self, path: Path, files: StateFiles, worker: ThreadPoolExecutor) -> None:
        self.file, self._files, self._worker = HistoryFile(path), files, worker
        self._lock, self._file_lock = threading.Lock(), threading.Lock()
        self._rows: deque[_Row] = deque(maxlen=MOST_WAITING)
        self._events: deque[StoredEvent] = deque(maxlen=MOST_WAITING)
        self._state, self._alarm = STATES.index("warming"), 0
        self._began = self._seconds = self._running = 0.0  # of the open row
        self._sums: dict[str, tuple[float, ...]] = {}  # weighted sum, weight, lowest and highest
        self._write_at = time.monotonic() + WRITE_EVERY_S
        self.problem: str | None = None

    def add(
        self, date: float, seconds: float, running: bool, values: Mapping[str, Summary]
    ) -> None:
        """Add a piece of the stream that is no longer than a row, and that ended at `date`."""
        with self._lock:
            if self._seconds > FINEST_S - 0.5 or not 0 <= date - self._began < FINEST_S - 0.5:
                self._close_row()
            self._began = self._began or date
            self._seconds, self._running = (
                self._seconds + seconds,
                self._running + seconds * running,
            )
            weight = seconds * running + 1e-9
            for name, (mean, low, high) in values.items():
                if math.isfinite(mean):
                    total, weights, lowest, highest = self._sums.get(name) or (0.0, 0.0, low, high)
                    self._sums[name] = (
                        total + weight * mean, weights + weight,
                        low if low < lowest else lowest, high if high > highest else highest,
                    )  # fmt: skip

    def add_state(self, state: AssetState) -> None:
        """Start a new row, so that the history shows the very moment of a change."""
        with self._lock:
            now = STATES.index(state.state), LEVELS.index(state.alarm)
            if now != (self._state, self._alarm):
                self._close_row()
                self._state, self._alarm = now
                if state.state == "sensor-fault":  # there may be no samples to start a row
                    self._began = time.time()

    def add_event(self, event: Event) -> None:
        date = datetime.fromisoformat(event.time.replace("Z", "+00:00")).timestamp()
        with self._lock:
            self._events.append((date, encode_payload(event)))
            self._write_at = min(self._write_at, time.monotonic() + WRITE_AFTER_EVENT_S)

    def read(
        self, since: float, until: float, shrink: Callable[[HistoryRows], HistoryRows]
    ) -> HistoryRows:
        """Return the rows of this time, written or not. `shrink` is applied to each part."""
        with self._file_lock:
            parts = self._mending(lambda: [shrink(part) for part in self.file.rows(since, until)])
            with self._lock:
                waiting = [*self._rows, *self._open_row()]
        latest = _joined(waiting)
        wanted = (since <= latest.time) & (latest.time <= until)
        return HistoryRows.join([*parts, shrink(latest.select(wanted))])

    def read_events(self, since: float, until: float, most: int) -> list[bytes]:
        with self._file_lock:
            events = self._mending(lambda: self.file.events(since, until, most))
            with self._lock:
                events += self._events
        return [body for date, body in events if since <= date <= until][-most:]

    def events_by_seq(self, first: int, last: int, most: int) -> list[Event]:
        """Return the earliest events whose `seq` is in this range, written or not."""
        with self._file_lock:
            bodies = self._mending(lambda: self.file.events_by_seq(first, last, most))
            with self._lock:
                bodies += [body for _, body in self._events]
        return [event for event in _decoded(bodies) if first <= event.seq <= last][:most]

    def latest_events(self, most: int) -> list[Event]:
        """Return the last events that really happened, or none if the disk will not say."""
        with suppress(OSError, InputError):
            with self._file_lock:
                made_up = self._mending(lambda: self.file.simulated_until)
            return list(_decoded(self.read_events(made_up or -math.inf, math.inf, most)))
        return []

    def check(self) -> None:
        """Look for damage anywhere in the file, and mend it."""
        with suppress(OSError, InputError), self._file_lock:
            self._mending(self.file.check)

    def in_background(self, task: Callable[[], T]) -> "Future[T]":
        return self._worker.submit(task)

    def claim_write(self) -> bool:
        """Tell whether a batch is due. A disk that fails is not tried more often for that."""
        full = len(self._rows) >= WRITE_ROWS and not self.problem
        if due := full or time.monotonic() >= self._write_at:
            self._write_at = time.monotonic() + WRITE_EVERY_S
        return due

    def write(self, everything: bool = False) -> None:
        """Write what waits; with `everything`, the open row too. A failure keeps it in memory."""
        with self._file_lock:
            with self._lock:
                if everything:
                    self._close_row()
                rows, self._rows = self._rows, deque(maxlen=MOST_WAITING)
                events, self._events = self._events, deque(maxlen=MOST_WAITING)
            try:
                if rows or events:
                    self._mending(partial(self.file.append, _joined(rows), list(events)))
                    self._files.expect(self.file.path)
                    self.problem = None
            except (OSError, InputError) as error:
                self.problem = f"the history cannot be written ({error}); it is kept in memory"
                with self._lock:
                    self._rows = deque([*rows, *self._rows], MOST_WAITING)
                    self._events = deque([*events, *self._events], MOST_WAITING)

    def _mending(self, use: Callable[[], T]) -> T:
        """Use the file. If it is damaged, set it aside, and go on with all that can be read."""
        path, journal = self.file.path, Path(f"{self.file.path}-journal")
        if self._files.is_expected(path) and not path.exists():
            self._files.set_aside(f"{path} is missing", path, journal)
        try:
            return use()
        except CorruptHistoryError as damage:
            why = f"{damage}, and all that could be read of it was kept"
            with replacing(path) as draft:
                self.file.salvage_to(HistoryFile(draft))
                if not self._files.store.damage.set_aside(why, path, journal, copy=True):
                    raise
                journal.unlink(missing_ok=True)
            return use()

    def _open_row(self) -> list[_Row]:
        if not self._began:
            return []
        values = array.array("f")
        for total, weight, low, high in self._sums.values():
            values.extend((total / weight, low, high))
        names = tuple(self._sums)
        names = self._rows[-1].names if self._rows and self._rows[-1].names == names else names
        return [_Row(self._began, self._running, self._state, self._alarm, bytes(values), names)]

    def _close_row(self) -> None:
        self._rows += self._open_row()
        self._began, self._seconds, self._running, self._sums = 0.0, 0.0, 0.0, {}


class HistoryStore:
    """Holds the history of each measuring point, by its key, and the thread that writes them.

    The key of an asset's first point is the asset's name. That history also holds its events.
    """

    def __init__(self, files: StateFiles, keys: Iterable[str]) -> None:
        self._worker, folder = ThreadPoolExecutor(1, "history"), files.store.folder
        self.assets = {
            name: AssetHistory(history_path(folder, name), files, self._worker) for name in keys
        }
        self._by_asset: dict[str, list[AssetHistory]] = {}
        for key, history in self.assets.items():
            self._by_asset.setdefault(key.partition("@")[0], []).append(history)
        self._writing: dict[str, Future[None]] = {}

    def add_event(self, event: Event) -> None:
        if history := self.assets.get(event.asset):  # it may have left the site file
            history.add_event(event)

    def add_state(self, asset: str, state: AssetState) -> None:
        for history in self._by_asset[asset]:
            history.add_state(state)

    def check_later(self) -> None:
        for name, history in self.assets.items():
            self._writing[name] = self._worker.submit(history.check)

    def write_if_due(self) -> None:
        for name, history in self.assets.items():
            if (name not in self._writing or self._writing[name].done()) and history.claim_write():
                self._writing[name] = self._worker.submit(history.write)

    def write_all(self, check: bool = False) -> list[str]:
        """Write everything now, perhaps after a look for damage, and return the problems."""
        for history in self.assets.values():
            if check:
                history.check()
            history.write(everything=True)
        return self.problems()

    def problems(self) -> list[str]:
        return [f"{name}: {each.problem}" for name, each in self.assets.items() if each.problem]

    def close(self) -> None:
        self._worker.shutdown(cancel_futures=True)
        for problem in self.write_all():
            log.warning("%s", problem)


def _joined(rows: Iterable[_Row]) -> HistoryRows:
    parts = []
    for names, group in groupby(rows, key=lambda row: row.names):
        *numbers, data, _ = zip(*group, strict=True)
        times, running, states, alarms = np.array(numbers)
        values = np.frombuffer(b"".join(data), np.float32).reshape(len(data), len(names), 3)
        parts.append(HistoryRows(times, running, states, alarms, values, names))
    return HistoryRows.join(parts)


def _decoded(bodies: Iterable[bytes]) -> Iterator[Event]:
    for body in bodies:
        with suppress(msgspec.DecodeError, UnicodeError):
            yield msgspec.json.decode(body, type=Event)
