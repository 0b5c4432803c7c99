"""Passes one measuring point's batches to its watchers. One thread at a time calls it."""

import logging
import math
import zlib
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from judder.common.errors import InputError
from judder.edge.daemon.alarms.point_reporter import PointReporter
from judder.edge.daemon.alarms.reporter import AssetReporter, Publish
from judder.edge.daemon.asset.sample_queue import SampleQueue
from judder.edge.daemon.asset.setup import PointSetup
from judder.edge.daemon.asset.watcher_list import build_watchers
from judder.edge.daemon.batch import SampleBatch, Watcher
from judder.edge.daemon.mqtt.outbox import Outbox
from judder.edge.daemon.mqtt.payloads import AlarmCondition
from judder.edge.daemon.records.history_store import AssetHistory
from judder.edge.daemon.records.pre_trigger_buffer import PreTriggerBuffer
from judder.edge.daemon.records.snapshots import SnapshotRecorder, SnapshotStore
from judder.edge.daemon.site import Site
from judder.edge.daemon.store.files import StateFiles
from judder.edge.daemon.system.pool import WorkerPool
from judder.edge.daemon.watchers.data import unwatched
from judder.edge.daemon.watchers.detector import anomaly
from judder.edge.daemon.watchers.detector.anomaly import AnomalyWatcher
from judder.edge.daemon.watchers.detector.learning import LearningWatcher
from judder.edge.daemon.watchers.detector.self_learning import SelfLearningWatcher
from judder.edge.daemon.watchers.diagnosis.watcher import DiagnosisWatcher
from judder.edge.daemon.watchers.limits.watcher import LimitWatcher
from judder.edge.stream import StreamLayout
from judder.firmware_bridge.health.source_monitor import SourceMonitor

log = logging.getLogger(__name__)
W = TypeVar("W", bound=Watcher)
FAILURE_KEY, CLEAR_FAILURE_AFTER = "failure", 20  # an error's alarm; the good batches to clear it
LEAST_SLACK_S = 1.0
# One row costs nearly as much as several. So on a device with many slow assets, a batch holds a
# second of rows for each ASSETS_A_SECOND of them, as long as no alarm could come of those rows.
ASSETS_A_SECOND, LONGEST_BATCH_S, SLOW_HZ = 200, 3.0, 50


class DeviceParts(NamedTuple):
    """The parts of the daemon that all its assets share."""

    monitors: Mapping[str, SourceMonitor]
    files: StateFiles
    outbox: Outbox
    publish: Publish
    snapshots: SnapshotStore
    histories: Mapping[str, AssetHistory]  # by each point's key
    pool: WorkerPool


class PointRunner:
    """One measuring point: its queue of samples, its watchers, its history and its snapshots."""

    def __init__(
        self, site: Site, setup: PointSetup, queue: SampleQueue, machine: AssetReporter,
        parts: DeviceParts,
    ) -> None:  # fmt: skip
        point, self._site, self._parts = setup.point, site, parts
        self.name, self.source, self.history = point.name, point.source, parts.histories[point.key]
        self.setup, self.queue, self._pre_trigger = setup, queue, PreTriggerBuffer()
        self._snapshots = SnapshotRecorder(machine.asset, point, self._pre_trigger, parts.snapshots)
        self.reporter = PointReporter(machine, point, self._snapshots.trigger)
        self._watchers: list[Watcher] = []
        self._failed: list[Watcher] = []  # on the last batch
        has_failed = self.reporter.level(FAILURE_KEY) != "normal"
        self._batches_until_clear, self.errors = CLEAR_FAILURE_AFTER * has_failed, 0
        self.can_wait = False  # whether its next batch is far from any alarm
        self._slow_batch = _slow_batch(site, point.stream)
        self._offset = zlib.crc32(point.key.encode())  # so that the assets do not keep in step
        self.build_watchers(setup)

    def watcher(self, kind: type[W]) -> W | None:
        """Return its watcher of this class, if it has one. Any thread may call it."""
        return next((each for each in self._watchers[:] if isinstance(each, kind)), None)

    @property
    def keys(self) -> set[str]:
        """The alarms that it may raise."""
        return {FAILURE_KEY, *(key for watcher in self._watchers for key in watcher.keys)}

    def expect_batch(self) -> None:
        """Tell the queue what the next batch needs, and how many samples after it no alarm needs.

        Without the second, the reader would wake for each frame while the batch waits or is judged,
        and a busy device would only get busier.
        """
        needs = [watcher.samples_needed for watcher in self._watchers]
        size, detector = min(needs), self._watchers[0]
        self.can_wait = isinstance(detector, AnomalyWatcher) and detector.slack_s >= LEAST_SLACK_S
        if size < self._slow_batch:
            due = self._slow_batch - self._offset % self._slow_batch
            size = max(size, min(due, self._samples_to_alarm()))
            self.queue.expect(size, 0, (size - 1) / (self.setup.point.stream.rate_hz or 1))
            return
        if self.can_wait and not self.reporter.windows:  # all assets have started at once
            size -= self._offset % size
        after = size // 2 if self.can_wait else 0
        self.queue.expect(size, min([after, *(need - size for need in needs[1:])]))

    def _samples_to_alarm(self) -> int:
        alarming = (w for w in self._watchers if isinstance(w, AnomalyWatcher | LimitWatcher))
        return min((watcher.samples_to_alarm for watcher in alarming), default=self._slow_batch)

    def process(self, batch: SampleBatch) -> None:
        self._offset += batch.size
        self._pre_trigger.add(batch)
        failed, self._failed = self._failed, []
        for watcher in self._watchers:
            try:
                watcher.push(batch._replace(broken=True) if watcher in failed else batch)
            except Exception as error:
                self._report_failure(watcher, error)
        self._snapshots.push(batch)
        if self._batches_until_clear:
            self._batches_until_clear -= 1
            if not self._batches_until_clear:
                self.reporter.clear(FAILURE_KEY)

    def _report_failure(self, watcher: Watcher, error: Exception) -> None:
        if not self._batches_until_clear:
            log.exception("%s: judging failed", self.setup.point.key)
        self._failed.append(watcher)
        self.errors, self._batches_until_clear = self.errors + 1, CLEAR_FAILURE_AFTER
        text = f"its samples could not be judged: {error}"
        condition = AlarmCondition(kind="sensor", cause="failure", text=text)
        if watcher is self._watchers[0]:  # the detector, or its stand-in
            self.reporter.report_unscorable(FAILURE_KEY, condition)
        else:
            self.reporter.report(FAILURE_KEY, condition)

    def read_held_limits(self) -> None:
        if watcher := self.watcher(LimitWatcher):
            watcher.read_held(self.queue.trusted_values, self.queue.position - 1)

    def says_running(self) -> bool:
        """Tell whether a slower source's latest value shows the machine running."""
        running = self.setup.detector and self.setup.detector.bundle.manifest.signals.running
        value = self.queue.trusted_values.get(running.channel, math.nan) if running else math.nan
        return bool(running and not math.isnan(value) and running.holds(np.array(value)))

    def alarm_rows(self) -> bytes:
        """Return the rows of features that raised the detector's alarm, and those since."""
        if not (detector := self.watcher(AnomalyWatcher)):
            raise InputError(f"{self.setup.point.key} is not being judged by a bundle")
        return detector.memory.rows.encode()

    def clear_detector_alarms(self, text: str) -> None:
        """Clear the alarms that a lesson has settled, and their rows."""
        for key in (anomaly.KEY, unwatched.KEY):
            self.reporter.withdraw(key, text)
        if detector := self.watcher(AnomalyWatcher):
            detector.memory.rows.keep_last(0)

    def save_memory(self) -> None:
        if detector := self.watcher(AnomalyWatcher):
            detector.memory.save()
        if learner := self.watcher(SelfLearningWatcher):
            learner.save()

    def health_check(self) -> Callable[[], list[str]]:
        """Return a function, for another thread, that says what speaks against learning."""
        diagnosis, repair = self.watcher(DiagnosisWatcher), self.watcher(LearningWatcher)
        assert diagnosis
        check, seen = diagnosis.objections(), repair.objections if repair else []
        return lambda: list(map(self.reporter.with_place, seen + check()))

    def build_watchers(self, setup: PointSetup) -> None:
        """Replace the watchers with those of `setup`. Call `adopt` once that is to stay."""
        self.close_watchers()
        monitor, files = self._parts.monitors[self.source], self._parts.files
        watchers = build_watchers(
            self._site, setup, self.reporter, self._pre_trigger, self.history, files,
            lambda: monitor.meter.precise,
        )  # fmt: skip
        try:
            self._watchers.extend(watchers)
        except InputError as error:
            machine = self.reporter.machine
            place = f"assets.{machine.asset}" + f".points.{self.name}" * machine.has_points
            raise InputError(f"{place}: {error}") from None

    def adopt(self, setup: PointSetup) -> None:
        self.setup, self._snapshots.point = setup, setup.point
        self.queue.set_inputs(setup.point.inputs)
        model = setup.watching.bundle.id if setup.watching else None
        self.reporter.set_model(setup.point, model, bool(setup.learning) or setup.config.learn)

    def close_watchers(self) -> None:
        while self._watchers:
            self._watchers.pop().close()


def _slow_batch(site: Site, stream: StreamLayout) -> int:
    """Return how many rows of a slow stream are best judged at once."""
    if stream.burst_every or not stream.rate_hz or stream.rate_hz >= SLOW_HZ:
        return 0
    return int(min(len(site.assets) / ASSETS_A_SECOND, LONGEST_BATCH_S) * stream.rate_hz)
