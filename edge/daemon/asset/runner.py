"""Runs one monitored machine's measuring points, a batch at a time, on the device's workers."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import ExitStack
from typing import TypeVar

from judder.common.errors import InputError, suggestion
from judder.edge.daemon.alarms.reporter import AssetReporter
from judder.edge.daemon.asset.inbox import Inbox
from judder.edge.daemon.asset.point_runner import DeviceParts, PointRunner
from judder.edge.daemon.asset.setup import AssetSetup
from judder.edge.daemon.asset.source_alarms import SOURCE_KEY_PREFIX, SourceAlarms
from judder.edge.daemon.batch import SampleBatch
from judder.edge.daemon.points import Point
from judder.edge.daemon.site import Site
from judder.edge.daemon.watchers.data.unwatched import LATE_KEY
from judder.edge.daemon.watchers.detector.anomaly import AnomalyWatcher
from judder.edge.daemon.watchers.limits.watcher import LimitWatcher

T = TypeVar("T")
INBOX_BYTES, SHARED_INBOX_BYTES = 1 << 20, 8 << 20  # bytes that may wait for the asset
SLACK_S = 0.2  # for which a batch that is far from any alarm lets other assets' go first


class AssetRunner:
    """One monitored machine: its inbox, its points, and the work that feeds them."""

    def __init__(self, site: Site, name: str, setup: AssetSetup, parts: DeviceParts) -> None:
        self.name, self.setup, self.history = name, setup, parts.histories[name]
        self.inbox, points = (
            Inbox(site.sources, self._ask_for_worker),
            [each.point for each in setup.points],
        )
        reporter = self.reporter = AssetReporter(name, parts.outbox, parts.publish, points)
        self._pool, self._slack_s, self._ended = parts.pool, 0.0, threading.Event()
        self._work_done, self._work_seen = 0, -1
        queues = [self.inbox.add_point(p.inputs, *_capacity(site, name, p)) for p in points]
        self.points = [
            PointRunner(site, each, queue, reporter, parts)
            for each, queue in zip(setup.points, queues, strict=True)
        ]
        monitors = {source: parts.monitors[source] for source in setup.config.sources}
        with reporter.one_change():
            self._adopt(setup)
            self.source_alarms = SourceAlarms(monitors, self.points, reporter)

    def point(self, name: str | None) -> PointRunner:
        """Return the point of this name, or with none the first."""
        for point in self.points:
            if name in (None, point.name):
                return point
        hint = suggestion(str(name), (point.name for point in self.points))
        raise InputError(f'{self.name} has no point "{name}"{hint}')

    def start(self) -> None:
        for point in self.points:
            point.expect_batch()
        self.inbox.listen()

    def join(self, timeout_s: float) -> None:
        """Wait until its queued samples have been judged. Close the inbox first."""
        self._ended.wait(timeout_s)

    def _ask_for_worker(self) -> None:
        self._pool.submit(self._work, self._slack_s)

    def _work(self) -> None:
        """Do one piece of work, so that the assets take turns."""
        threading.current_thread().name = self.name  # for the message if it dies
        if not (work := self.inbox.take()):
            for point in self.points:
                point.close_watchers()
            self._ended.set()
            return
        if isinstance(work, SampleBatch):
            self._process(work)
        else:
            work()
        self._slack_s = SLACK_S * all(point.can_wait for point in self.points)
        self._work_done += 1
        self.inbox.listen()

    def _process(self, batch: SampleBatch) -> None:
        point = self.points[batch.point]
        reporter, was_waiting = point.reporter, point.reporter.awaits_release
        self.source_alarms.report_health(point)
        point.process(batch)
        point.expect_batch()
        if reporter.awaits_release and not (was_waiting or self.inbox.call(reporter.release)):
            reporter.release()

    def read_held_limits(self) -> None:
        """Have the limits on slower sources read, if the pacing source has not done so lately."""
        for point in self.points:
            watcher = len(point.queue.inputs) > 1 and point.watcher(LimitWatcher)
            if watcher and watcher.claim_reading(point.queue.patience_s):
                self.inbox.call(point.read_held_limits)

    def is_progressing(self) -> bool:
        """Return whether it is idle, or has finished some work since the last call."""
        before, self._work_seen = self._work_seen, self._work_done
        return self.inbox.is_listening or before != self._work_done

    def switch_setup(self, setup: AssetSetup, commit: Callable[[], T]) -> T:
        """Change to `setup` between two batches, or raise an InputError and keep the old one.

        Only the points whose own setup changes get new watchers. `commit` runs once the change is
        sure, in one transaction with the alarms that it ends.
        """

        def change() -> T:
            with ExitStack() as undo:
                for point, new in zip(self.points, setup.points, strict=True):
                    if new != point.setup:
                        undo.callback(point.build_watchers, point.setup)
                        point.build_watchers(new)
                        point.expect_batch()
                undo.pop_all()
            with self.reporter.one_change():
                result = commit()
                self._adopt(setup)
            return result

        return self.between_batches(change)

    def save_memory(self) -> None:
        """Have the detectors save their averages and an alarm's rows now."""
        for point in self.points:
            self.between_batches(point.save_memory)

    def health_objections(self, points: Iterable[PointRunner]) -> list[str]:
        """Say what the samples hold against learning them. The caller's thread does the work."""
        return [text for point in points for text in self.between_batches(point.health_check)()]

    @property
    def drift(self) -> dict[str, float]:
        """How far the detectors' baselines have moved from training, by feature."""
        return {
            f"{point.name}/" * (point is not self.points[0]) + feature: moved
            for point in self.points
            if (detector := point.watcher(AnomalyWatcher))
            for feature, moved in detector.drift.items()
        }

    def between_batches(self, task: Callable[[], T]) -> T:
        """Run a task in the asset's turn, and wait for its result."""
        done: Future[T] = Future()

        def run() -> None:
            try:
                done.set_result(task())
            except Exception as error:
                done.set_exception(error)

        if not self.inbox.call(run):
            raise InputError("the daemon is stopping")
        return done.result()

    def _adopt(self, setup: AssetSetup) -> None:
        """Tell the reporters what runs now, and end the alarms that none of the watchers claims."""
        reporter, self.setup = self.reporter, setup
        is_watched = any(point.watching for point in setup.points)
        reporter.set_model(setup.detector.id if setup.detector and is_watched else None)
        for point, own in zip(self.points, setup.points, strict=True):
            point.adopt(own)
        claimed = {point.name: point.keys for point in self.points}
        for key, alarm in reporter.alarms().items():
            if key != LATE_KEY and not key.startswith(SOURCE_KEY_PREFIX):
                unclaimed = [name for name in alarm.parts if key not in claimed.get(name, ())]
                reporter.withdraw(key, f"no longer watched: {alarm.condition.text}", unclaimed)


def _capacity(site: Site, asset: str, point: Point) -> tuple[int, bool]:
    """Return the bytes that a point's queue may hold, and whether a full one blocks its reader.

    A serial reader waits for its asset, unless that would cost another asset live samples.
    """
    pacing = site.sources[point.source]
    shared = pacing.can_block and any(
        getattr(site.sources[name], "port", None) == getattr(pacing, "port", None)
        for other, config in site.assets.items()
        if other != asset
        for name in config.sources
    )
    capacity = INBOX_BYTES if pacing.can_block and not shared else SHARED_INBOX_BYTES
    return capacity, pacing.can_block and not (shared and pacing.check_rate)
