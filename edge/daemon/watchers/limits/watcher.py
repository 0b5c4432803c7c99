"""Raises `limit` alarms when an asset's signals cross their fixed limits."""

import logging
import time
from collections.abc import Callable, Mapping

from judder.edge.alarms import Level
from judder.edge.daemon.alarms.point_reporter import PointReporter
from judder.edge.daemon.batch import SampleBatch
from judder.edge.daemon.mqtt.payloads import AlarmCondition, Contribution
from judder.edge.daemon.records.history import LONGEST_STEP_S
from judder.edge.daemon.records.history_store import AssetHistory
from judder.edge.daemon.site import AssetConfig
from judder.edge.daemon.watchers.data.unwatched import UnwatchedAlarm
from judder.edge.daemon.watchers.limits.trend import TrendAlarm
from judder.edge.dsp.signals import Signals
from judder.edge.limits.checker import LimitAlarm, LimitChecker, LimitTransition
from judder.edge.stream import StreamLayout

log = logging.getLogger(__name__)
UNWATCHED_KEY = "unwatched-limits"
OVERDUE_S = 1.0


class LimitWatcher:
    """The watcher that checks an asset's fixed limits and ISO vibration zones.

    The pacing source times the readings. While it is silent or full of gaps, the limits on slower
    sources are read without it.
    """

    def __init__(
        self,
        config: AssetConfig,
        stream: StreamLayout,
        reporter: PointReporter,
        signals: Signals | None,
        history: AssetHistory,
        on_reading: Callable[[str, int, float], None],
    ) -> None:
        """`on_reading` gets each signal's name, the last sample of its reading, and its value."""
        self._checker, self._reporter = LimitChecker(config, stream, signals), reporter
        self._held, self.channels = stream.held, self._checker.measurements.channels
        self._unwatched = UnwatchedAlarm(
            reporter, stream, config.unwatched_after, self._checker.measurements.hop, UNWATCHED_KEY
        )
        self._period_s = self._checker.held_period or 1.0
        self._read_by = time.monotonic() + self._period_s + OVERDUE_S
        self._unread = 0.0  # the readings that the samples since the last one were enough for
        for alarm in self._checker.alarms:
            alarm.latch.level = Level(reporter.level(alarm.key))
        self._on_reading, self._checker.on_reading = on_reading, self._take_reading
        self._date = self._sample_s = 0.0  # of the latest batch; and by the clock, of each sample
        self._trends = {
            alarm.key: TrendAlarm(alarm, alarm.warn_ahead_s, reporter, history)
            for alarm in self._checker.alarms
            if alarm.warn_ahead_s
        }
        self._notes_logged = 0
        self._log_notes()

    @property
    def keys(self) -> list[str]:
        return [
            UNWATCHED_KEY,
            *(each.key for each in self._checker.alarms),
            *(each.key for each in self._trends.values()),
        ]

    @property
    def samples_needed(self) -> int:
        return self._checker.measurements.samples_needed

    @property
    def samples_to_alarm(self) -> int:
        """The fewest further samples that can change one of its alarms."""
        readings = min((alarm.latch.windows_to_event for alarm in self._checker.alarms), default=1)
        return self.samples_needed + (readings - 1) * self._checker.measurements.hop

    def push(self, batch: SampleBatch) -> None:
        checker, last = self._checker, batch.first + batch.size - 1
        elapsed_s = min(max(batch.date - (self._date or batch.date), 0), LONGEST_STEP_S)
        self._date, self._sample_s = batch.date, elapsed_s / batch.size
        if batch.broken:
            checker.measurements.gap()
        readings, whole = checker.readings, checker.whole_readings
        self._report(checker.push(batch.columns, batch.first, batch.size, self._is_stopped))
        self._log_notes()
        self._unread += (due := self._unwatched.windows_in(batch))
        if checker.readings > readings:
            self._unread, self._read_by = 0, time.monotonic() + self._period_s + OVERDUE_S
        elif self._unread >= 2:
            self._unread -= 1
            self.read_held({name: float(batch.columns[name]) for name in self._held}, last)
        if checker.whole_readings > whole:
            self._unwatched.reset(last)
        elif checker.shortfall:
            if not self._is_stopped:
                self._unwatched.count("velocity", due, batch, checker.shortfall)
        elif not (batch.untrusted.intersection(self.channels) or self._has_bad_data):
            self._unwatched.count("no-window", due, batch, "no reading of its limits")

    def claim_reading(self, batch_s: float) -> bool:
        """Tell whether a reading of the slower sources is overdue. Another thread calls it.

        Rows may wait for `batch_s` to be judged together, and then bring their own readings.
        """
        now = time.monotonic() - batch_s
        if overdue := bool(self._held) and now >= self._read_by:
            self._read_by = max(self._read_by + self._period_s, now)
        return overdue

    def read_held(self, values: Mapping[str, float], sample: int) -> None:
        self._report(self._checker.read_held(values, max(sample, 0), self._is_stopped))

    def close(self) -> None:
        pass

    def _log_notes(self) -> None:
        for note in self._checker.notes[self._notes_logged :]:
            log.warning("%s: %s", self._reporter.point.key, note)
            self._notes_logged += 1

    def _take_reading(self, alarm: LimitAlarm, sample: int, value: float) -> None:
        if alarm.cause != "iso-zone":
            self._on_reading(alarm.signal, sample, value)
        if trend := self._trends.get(alarm.key):
            seconds = self._checker.period or self._sample_s
            running = not (self._is_stopped or self._checker.measurements.rpm < 1)
            trend.read(value, seconds, running, sample, self._date)

    @property
    def _is_stopped(self) -> bool:
        return self._reporter.state == "stopped" or self._reporter.switched_off

    @property
    def _has_bad_data(self) -> bool:
        return any(self._reporter.level(key) != "normal" for key in ("data/nan", "limit-data/nan"))

    def _report(self, changes: list[LimitTransition]) -> None:
        for change in changes:
            if change.event == "cleared":
                self._reporter.clear(change.key, change.text, change.sample)
            else:
                self._reporter.report(change.key, _condition(change))


def _condition(change: LimitTransition) -> AlarmCondition:
    reading = change.reading
    return AlarmCondition(
        kind="limit",
        cause=change.cause,
        text=change.text,
        severity="critical" if change.level is Level.CRITICAL else "warning",
        channel=reading.channel,
        sample=change.sample,
        top=(Contribution(reading.name, 1.0, reading.value, change.limit),),
    )
