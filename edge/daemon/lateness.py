"""Notices that assets are judged late, whatever the cause, and in time raises `unwatched`.

The main thread does this, since a late asset's own work is what does not get done.
"""

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from judder.edge.alarms import delay_in_windows
from judder.edge.daemon.asset.runner import AssetRunner
from judder.edge.daemon.mqtt.payloads import AlarmCondition
from judder.edge.daemon.site import Site
from judder.edge.daemon.watchers.data.unwatched import DEFAULT_S, DEFAULT_WINDOWS, LATE_KEY
from judder.firmware_bridge.config import MqttSource
from judder.firmware_bridge.sources import Sources

LATE_S = 5.0
CALM_S = 10.0  # for which it has to keep up, before it no longer counts as late
OVERLOAD_S = 30.0  # for how long an overload stays among the problems
MOST_NAMES = 3
DEVICE = "samples come faster than they can be judged; give the device fewer assets"
BROKER = "messages queue up on their way from the broker; check the link and the device's load"
STALLED = "the daemon stood still for a time; check the device's load, memory and disk"
SENDER = "the time stamps of its messages have fallen behind; check the sender and its clock"


@dataclass
class _Episode:
    """A time for which an asset is late. Its times are on the monotonic clock."""

    began_at: float
    last_at: float
    why: str | None  # None for one from before the start


class Lateness:
    """Follows how long each asset's samples wait, from their sender until they are judged."""

    def __init__(self, site: Site, assets: Mapping[str, AssetRunner], sources: Sources) -> None:
        self._site, self._assets, self._sources = site, assets, sources
        self._episodes = {
            name: _Episode(-math.inf, time.monotonic() + CALM_S, None)
            for name, asset in assets.items()
            if LATE_KEY in asset.reporter.alarms()
        }
        monitors = {
            name: [sources.monitors[source] for source in config.sources]
            for name, config in site.assets.items()
        }
        self._stamped = {
            name: [m for m in each if getattr(m.config, "time_field", None)]
            for name, each in monitors.items()
        }
        self._on_broker = {
            name
            for name, each in monitors.items()
            if any(isinstance(monitor.config, MqttSource) for monitor in each)
        }
        self._overloads = dict.fromkeys(assets, 0)
        self._overloaded_at: dict[str, float] = {}
        self.seconds: dict[str, int] = {}  # by how much each asset is late, if it is

    def update(self, assets: Iterable[AssetRunner], stalled_s: float) -> None:
        """Look at these assets. A stall of the daemon counts from when it began to be too long."""
        now, broker_s = time.monotonic(), self._sources.broker_delay_s
        began_at = now - max(stalled_s - LATE_S, 0)
        for asset in assets:
            name = asset.name
            if why := self._find_cause(asset, broker_s * (name in self._on_broker), stalled_s):
                episode = self._episodes.get(name)
                if not episode or episode.began_at > began_at:  # a stall has caused that one
                    episode = self._episodes[name] = _Episode(began_at, now, why)
                episode.last_at, episode.why = now, episode.why or why
                if now - episode.began_at >= self._limit_s(name):
                    self._raise(asset, why)
            elif name in self._episodes and now - self._episodes[name].last_at >= CALM_S:
                del self._episodes[name]
                self.seconds.pop(name, None)
                asset.reporter.clear(LATE_KEY, "is being watched on time again")

    def problems(self) -> list[str]:
        """Say what is late, in words that do not change while it lasts."""
        recent = time.monotonic() - OVERLOAD_S
        overloaded = [name for name, at in self._overloaded_at.items() if at > recent]
        by_text = {"overloaded; samples come faster than they can be judged": overloaded}
        for name, episode in self._episodes.items():
            if episode.why and not (episode.why == DEVICE and name in overloaded):
                by_text.setdefault(f"judged late, since {episode.why}", []).append(name)
        return [
            f"{name}: {text}"
            for text, names in by_text.items()
            for name in (names if len(names) <= MOST_NAMES else ["many assets"])
        ]

    def _find_cause(self, asset: AssetRunner, broker_s: float, stalled_s: float) -> str | None:
        """Return the main reason why an asset is late just now, if it is."""
        name, device_s, sender_s, is_losing = asset.name, asset.inbox.waiting_s, 0.0, False
        if stalled_s >= LATE_S:
            self.seconds[name] = math.ceil(stalled_s)
            return STALLED
        for monitor in self._stamped[name]:
            sender_s = max(sender_s, monitor.late_s)
        if asset.inbox.overloads > self._overloads[name]:
            self._overloads[name], self._overloaded_at[name] = (
                asset.inbox.overloads,
                time.monotonic(),
            )
            pacing = (self._site.sources[point.source] for point in asset.points)
            is_losing = any(s.check_rate or not s.can_block for s in pacing)  # a replay just waits
        late_s = device_s + max(broker_s, sender_s)  # the stamps show the broker's delay too
        if late_s < LATE_S and not is_losing:
            return None
        self.seconds[name] = math.ceil(late_s)
        if is_losing or device_s >= late_s / 2:
            return DEVICE
        return BROKER if broker_s >= sender_s / 2 else SENDER

    def _limit_s(self, name: str) -> float:
        setup = self._assets[name].setup.points[0]
        stream = setup.point.stream
        period = setup.detector and setup.detector.bundle.manifest.period
        period = period or stream.burst_every or max(1 / (stream.rate_hz or 1), 1)
        if (after := setup.config.unwatched_after) is None:
            return max(DEFAULT_S, DEFAULT_WINDOWS * period)
        return period * delay_in_windows(after, period, "unwatched_after")

    def _raise(self, asset: AssetRunner, why: str) -> None:
        if LATE_KEY not in asset.reporter.active(LATE_KEY):
            text = f"is being watched {self.seconds[asset.name]} s late, since {why}"
            condition = AlarmCondition(
                kind="unwatched", cause="late", text=text, model=asset.reporter.model
            )
            asset.reporter.report(LATE_KEY, condition)
