"""Raises `sensor` alarms for an asset's faulty sources, and marks their samples untrusted."""

import threading
import time
from collections.abc import Mapping, Sequence

from judder.edge.daemon.alarms.point_reporter import SCORABLE_CAUSES, SourceHealth
from judder.edge.daemon.alarms.reporter import AssetReporter
from judder.edge.daemon.asset.point_runner import PointRunner
from judder.edge.daemon.mqtt.payloads import AlarmCondition
from judder.firmware_bridge.block import SourceProblem
from judder.firmware_bridge.config import ModbusSource
from judder.firmware_bridge.health.source_monitor import SourceMonitor

SOURCE_KEY_PREFIX = "source/"
ABSENT_CAUSES = ("silent", "unplugged")
# A fault that was active when the daemon stopped takes a while to show again in new data.
SLOW_CAUSES, CONFIRM_CLEAR_S = ("wrong-rate", "losing", "clipped", "stale"), 10.0
LIVE_S = 1.5  # a point whose samples are newer than this shows how the machine is now


class SourceAlarms:
    """Keeps an asset's `sensor` alarms in step with the health of its sources.

    A source that is switched off with its machine raises no alarm by its absence, unless another
    one shows the machine running.
    """

    def __init__(
        self,
        monitors: Mapping[str, SourceMonitor],
        points: Sequence[PointRunner],
        reporter: AssetReporter,
    ) -> None:
        self._off: dict[str, AlarmCondition] = {}
        self._monitors, self._points, self._reporter = monitors, points, reporter
        self._paced = {name: [p for p in points if p.source == name] for name in monitors}
        self._lock = threading.RLock()
        self._inherited = {
            k: c for k, c in reporter.active(SOURCE_KEY_PREFIX).items() if c.source in monitors
        }
        self._first_sample_at: dict[str, float] = {}
        self._set_active(self._inherited)

    def update(self) -> None:
        """Raise and clear alarms to match the sources' current faults. Any thread may call it."""
        with self._lock:
            found = {
                f"{SOURCE_KEY_PREFIX}{name}/{problem.cause}": self._condition(name, problem)
                for name, monitor in self._monitors.items()
                for problem in monitor.problems()
            }
            if found or self._active or self._off:
                self._follow(found)
            for point in self._points:
                self.report_health(point)

    def _follow(self, found: dict[str, AlarmCondition]) -> None:
        off = {key: found.pop(key) for key in list(found) if self._is_off(found[key])}
        self._inherited = {
            key: condition
            for key, condition in self._inherited.items()
            if key not in found | off and self._may_persist(condition, found | off)
        }
        active = self._inherited | found
        if (_troubles(active), off.keys()) != (_troubles(self._active), self._off.keys()):
            self._off = off
            self._set_active(active)

    def report_health(self, point: PointRunner) -> None:
        """Tell a point's reporter how far its samples can be trusted, before it judges any."""
        with self._lock:
            causes, meter = self._causes[point.source], self._monitors[point.source].meter
            is_wrong, is_absent = "wrong-rate" in causes, not causes.isdisjoint(ABSENT_CAUSES)
            is_suspect = not is_absent and (meter.suspect or meter.is_starting_off or is_wrong)
            is_off = any(self._is_off_at(point, str(c.source)) for c in self._off.values())
            health = SourceHealth(bool(causes - {"stale"}), is_off, is_suspect, is_wrong)
            point.reporter.report_sources(health)

    def _is_off_at(self, point: PointRunner, source: str) -> bool:
        return source == point.source or (source in point.queue.inputs and not self._paced[source])

    def _set_active(self, active: dict[str, AlarmCondition]) -> None:
        self._active = active
        serious = [c for c in active.values() if not self._is_scorable(c)]
        self._causes = {n: {c.cause for c in serious if c.source == n} for n in self._monitors}
        for point in self._points:
            # A pacing source that was absent can be trusted from its first sample on.
            point.queue.set_untrusted(
                frozenset(
                    name
                    for c in (*serious, *self._off.values())
                    if c.cause not in ABSENT_CAUSES or c.source != point.source
                    for name in self._affected_channels(c)
                    if name in point.queue.inputs.get(str(c.source), ())
                )
            )
        with self._reporter.one_change():
            for point in self._points:
                self.report_health(point)
            for key, condition in active.items():
                self._reporter.report(key, condition)
            for key, old in self._reporter.active(SOURCE_KEY_PREFIX).items():
                if key not in active:
                    self._reporter.clear(key, sample=self._last_sample(str(old.source)))

    def _is_scorable(self, condition: AlarmCondition) -> bool:
        """Tell whether a source's samples are still valid. A lost poll spoils no other."""
        polled = isinstance(self._monitors[str(condition.source)].config, ModbusSource)
        return condition.cause in SCORABLE_CAUSES or (polled and condition.cause == "losing")

    def _is_off(self, condition: AlarmCondition) -> bool:
        monitor = self._monitors[str(condition.source)]
        if not (monitor.config.off_with_machine and condition.cause in ABSENT_CAUSES):
            return False
        paced = self._paced[monitor.name]
        others = (point for point in self._points if point not in paced)
        runs_elsewhere = any(
            p.reporter.state == "running" and p.queue.quiet_s < LIVE_S for p in others
        )
        return not (paced and (runs_elsewhere or paced[0].says_running()))

    def _may_persist(self, old: AlarmCondition, found: Mapping[str, AlarmCondition]) -> bool:
        """Return whether it is too early to say that a fault from before the start has ended."""
        monitor = self._monitors[str(old.source)]
        if not monitor.counters["samples"]:
            replaced = any(new.source == old.source for new in found.values())
            return not (replaced and old.cause in ABSENT_CAUSES)
        receiving_s = time.monotonic() - self._first_sample_at.setdefault(
            monitor.name, time.monotonic()
        )
        needed_s = CONFIRM_CLEAR_S + (monitor.config.silence_timeout if old.cause == "stale" else 0)
        unchecked = old.cause == "wrong-rate" and not monitor.config.check_rate
        return old.cause in SLOW_CAUSES and receiving_s < needed_s and not unchecked

    def _affected_channels(self, condition: AlarmCondition) -> tuple[str, ...]:
        channels = self._monitors[str(condition.source)].config.channels
        return (condition.channel,) if condition.channel in channels else channels

    def _condition(self, source: str, problem: SourceProblem) -> AlarmCondition:
        channels = self._monitors[source].config.channels
        paced = [point.setup.point for point in self._paced[source]]
        named = [point for point in paced if problem.channel in point.stream.paced] or paced
        return AlarmCondition(
            kind="sensor",
            cause=problem.cause,
            text=problem.text,
            channel=problem.channel or (channels[0] if len(channels) == 1 else None),
            source=source,
            sample=self._last_sample(source),
            point=named[0].name if len(named) == 1 else None,
        )

    def _last_sample(self, source: str) -> int | None:
        position = (self._paced.get(source) or self._points)[0].queue.position
        return position - 1 if position else None


def _troubles(faults: Mapping[str, AlarmCondition]) -> set[tuple[str, str | None]]:
    return {(key, condition.channel) for key, condition in faults.items()}
