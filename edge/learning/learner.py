"""Follows one machine's rows, and says when which of them are to be learned.

What has been learned lives in the bundle. The learner holds only what still waits:

    rows ──► quarantine ──► a `Lesson` ──► `judder.export.learning.fitting` ──► the next bundle
                 └─► dropped, if an alarm comes while they wait
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from judder.common.arrays import Array
from judder.edge.alarms import Level
from judder.edge.bundle.manifest import Manifest
from judder.edge.diagnosis.recent_samples import RecentSamples
from judder.edge.dsp.signals import Signals, State
from judder.edge.dsp.windows import FeatureRows
from judder.edge.learning.progress import Progress
from judder.edge.learning.quarantine import Quarantine, as_feature_rows
from judder.edge.learning.schedule import Schedule
from judder.edge.learning.stops import find_running_condition, mark_stops

MOST_REFUSALS = 5  # each doubles the wait for the next lesson


class Lesson(msgspec.Struct, frozen=True):
    """Rows that have passed their quarantine, and the latest samples."""

    signals: Signals
    rows: bytes  # of `quarantine.row_type`
    stride: int  # each familiar row stands for this many
    until: int  # the place up to which familiar rows were taken
    samples: dict[str, bytes] = {}  # little-endian float32

    def columns(self) -> dict[str, Array]:
        return {name: np.frombuffer(data, "<f4") for name, data in self.samples.items()}

    def with_samples(self, recent: RecentSamples) -> "Lesson":
        """Add the latest samples, from which a diagnosis gets its baseline."""
        columns = recent.columns((*self.signals.channels, *self.signals.context))
        return replace(self, samples={n: c.astype("<f4").tobytes() for n, c in columns.items()})


class Judgement(NamedTuple):
    """What was made of some rows while they were watched. Each is (n,) or one value for all."""

    in_alarm: Array | bool = False
    unfamiliar: Array | bool = False

    @classmethod
    def of(cls, alarms: Sequence[Level], states: Sequence[State]) -> "Judgement":
        in_alarm = [alarm is not Level.NORMAL for alarm in alarms]
        return cls(np.array(in_alarm), np.array([state is State.UNFAMILIAR for state in states]))


class _Stored(msgspec.Struct, frozen=True):
    """A learner as it is kept across a restart, in MessagePack."""

    format: Literal[1]
    epoch: int
    signals: Signals
    seen: int
    place: int
    stride: int
    rows: bytes


class Learner:
    """Takes the rows of `signals` with what was decided on them, and offers lessons.

    `manifest` is that of the bundle that runs, or None before the first baseline. The
    `learners` of one device share its memory.
    """

    def __init__(
        self, signals: Signals, manifest: Manifest | None = None, learners: int = 1
    ) -> None:
        self.signals, self.progress = signals, Progress.of(manifest) if manifest else None
        self._quarantine, self._seen = Quarantine(signals, learners), 0
        self._place = self.progress.until if self.progress else 0  # the running rows so far
        self._stopped, self._in_alarm = True, False  # the latest row
        self._refusals, self._not_before, self._is_reviewed = 0, 0, True

    @property
    def schedule(self) -> Schedule:
        return Schedule.of(self.signals)

    @property
    def rows_to_review(self) -> int:
        """How many more rows come before a lesson can next be due."""
        review = self.schedule.review
        return review - self._seen % review

    @property
    def running_rows(self) -> int:
        return self._place

    @property
    def waiting(self) -> int:
        """The running rows that are in quarantine."""
        return int(np.sum(~self._quarantine.table["stopped"])) * self._quarantine.stride

    def with_stops(self, rows: FeatureRows, cut_for: Signals) -> FeatureRows:
        """Mark the stops in rows that were cut before it was known how to tell them."""
        is_new = self.signals.running and not cut_for.running
        return mark_stops(rows, self.signals) if is_new else rows

    def add(self, rows: FeatureRows, judgement: Judgement) -> None:
        """Take the next rows. An alarm drops its own, and all that are still in quarantine."""
        count = len(rows.samples)
        table = np.zeros(count, self._quarantine.type)
        table["values"], table["flat"], table["level"] = rows.values, rows.flat, rows.running_level
        table["stopped"], table["unfamiliar"] = rows.stopped, judgement.unfamiliar
        self._is_reviewed &= count < self.rows_to_review
        if any(map(np.count_nonzero, (rows.missing, rows.stopped, judgement.in_alarm))):
            self._add_with_breaks(table, np.asarray(~rows.missing.any(axis=1)), judgement.in_alarm)
        else:
            table["place"] = np.arange(self._place + 1, self._place + 1 + count)
            self._quarantine.add(table)
            self._place, self._stopped, self._in_alarm = self._place + count, False, False
        self._seen += count

    def _add_with_breaks(self, table: Array, whole: Array, alarms: Array | bool) -> None:
        stopped, in_alarm = table["stopped"], np.full(len(table), alarms)
        table["place"] = self._place + np.cumsum(whole & ~stopped)
        # Of a stop only the first row is kept, which shows where the machine ran down.
        keep = whole & ~(stopped & np.concatenate([[self._stopped], stopped[:-1]]))
        for start, end in _runs(in_alarm):
            if not in_alarm[start]:
                self._quarantine.add(table[start:end][keep[start:end]])
            elif start or not self._in_alarm:
                last_ripe = table["place"][start] - self._quarantine_rows
                self._quarantine.keep(self._quarantine.table["place"] <= last_ripe)
        self._place = int(table["place"][-1])
        self._stopped, self._in_alarm = bool(stopped[-1]), bool(in_alarm[-1])

    def lesson(self) -> Lesson | None:
        """Return a lesson if one is due. Answer it with `adopt` or `refuse`."""
        if self._is_reviewed:
            return None
        self._is_reviewed, schedule = True, self.schedule
        self._quarantine.trim(2 * schedule.first)
        if not (self.progress or self.signals.running) and self._is_first_due():
            self._find_stops()
        if self._stopped or self._in_alarm or self._place < self._not_before:
            return None
        table, until = self._quarantine.table, self._place
        if self.progress:
            until -= self._quarantine_rows
            new = table["unfamiliar"] & (table["place"] <= self._place - schedule.review)
            ripe = ~table["unfamiliar"] & (table["place"] <= until)
            enough = ripe.sum() * self._quarantine.stride >= schedule.interval(self.progress.age)
            if not (enough or new.sum() >= schedule.first // 2):
                return None
            table = table[new | ripe]
        elif not self._is_first_due():
            return None
        return Lesson(self.signals, table.tobytes(), self._quarantine.stride, until)

    def adopt(self, manifest: Manifest) -> None:
        """Take note of the bundle that now runs, and forget the rows that it has learned."""
        self.progress, self._refusals = Progress.of(manifest), 0
        self._forget_until(self.progress.until)

    def refuse(self) -> None:
        """Drop all that waits, since a lesson was not healthy, and wait longer for the next."""
        self._quarantine.keep(np.zeros(len(self._quarantine.table), bool))
        self._not_before = self._place + (self.schedule.first << self._refusals)
        self._refusals = min(self._refusals + 1, MOST_REFUSALS)

    def encode(self, epoch: int = 0) -> bytes:
        """Return the state. It is restored only for the same `epoch`, such as one repair."""
        rows, stride = self._quarantine.table.tobytes(), self._quarantine.stride
        stored = _Stored(1, epoch, self.signals, self._seen, self._place, stride, rows)
        return msgspec.msgpack.encode(stored)

    def restore(self, data: bytes, epoch: int = 0) -> bool:
        """Go on from `encode`, and return False if that was for other signals. Damage raises."""
        stored, own = msgspec.msgpack.decode(data, type=_Stored), self.signals
        found = {
            "running": own.running or stored.signals.running,
            "rate": own.rate or stored.signals.rate,
        }
        if stored.epoch != epoch or replace(stored.signals, **found) != replace(own, **found):
            return False
        self.signals = own if self.progress else replace(own, **found)
        self._quarantine.restore(stored.rows, max(stored.stride, 1))
        self._seen, self._place = stored.seen, max(stored.place, self._place)
        if self.progress:
            self._forget_until(self.progress.until)
        return True

    @property
    def _quarantine_rows(self) -> int:
        return self.schedule.quarantine(self.progress.age) if self.progress else self.schedule.first

    def _forget_until(self, place: int) -> None:
        self._place, table = max(self._place, place), self._quarantine.table
        self._quarantine.keep(~table["unfamiliar"] & (table["place"] > place))

    def _is_first_due(self) -> bool:
        return self.schedule.is_first_due(self.waiting, self._seen)

    def _find_stops(self) -> None:
        table = self._quarantine.table
        if running := find_running_condition(table["values"], self.signals):
            self.signals = replace(self.signals, running=running)
            rows = mark_stops(as_feature_rows(table, self.signals), self.signals)
            table["stopped"], table["level"] = rows.stopped, rows.running_level
            self._stopped = bool(rows.stopped[-1])
            self._place = int(np.sum(~rows.stopped))
            table["place"] = np.cumsum(~rows.stopped)
            self._quarantine.keep(~(rows.stopped & np.r_[True, rows.stopped[:-1]]))


def _runs(flags: Array) -> list[tuple[int, int]]:
    """Return the start and the end of each run of one value."""
    edges = [0, *(np.flatnonzero(flags[1:] != flags[:-1]) + 1).tolist(), len(flags)]
    return list(pairwise(edges))
