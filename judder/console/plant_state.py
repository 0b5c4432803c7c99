"""Tracks the devices, assets and alarms that a broker's messages describe, in bounded memory."""

import threading
import time
from collections import OrderedDict, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import msgspec

from judder.console.messages import (
    AssetFacts,
    ReceivedAlarm,
    ReceivedEvent,
    ReceivedLearning,
    ReceivedMessage,
    ReceivedPoint,
    ReceivedScore,
    ReceivedState,
    ReceivedStatus,
)
from judder.console.score_history import ScoreHistory
from judder.edge.daemon.mqtt.payloads import timestamp

MAX_DEVICES, MAX_ASSETS, MAX_ALARMS, MAX_MISSING = 5000, 20_000, 50, 1000
MAX_RECENT_EVENTS, MAX_EVENT_IDS, MAX_TEXT_LENGTH, MAX_POINTS = 200, 50_000, 1000, 64


@dataclass
class TrackedAsset:
    """The last known state, score and active alarms of one asset."""

    state: str = "unknown"
    state_time: str = ""
    score: float | None = None
    alarms: dict[str, ReceivedAlarm] = field(default_factory=dict)
    history: ScoreHistory = field(default_factory=ScoreHistory)
    model: str | None = None
    scored_at: float = 0.0  # by the monotonic clock
    learning: ReceivedLearning | None = None
    points: list[ReceivedPoint] = field(default_factory=list)
    point_scores: dict[str, float | None] = field(default_factory=dict)


@dataclass
class TrackedDevice:
    """The last known status of one device, with its assets and its count of missed events."""

    status: ReceivedStatus | None = None
    offline_since: str = ""  # empty unless this subscriber saw it go offline
    expected: bool = False  # it has had a status, which nobody has deleted
    breaks: int = 0  # counts the times that a link to it broke, which may have lost a request
    seq: int | None = None
    missing: set[int] = field(default_factory=set)  # the latest of the `seq` that never came
    missed: int = 0  # all of them
    facts: dict[str, AssetFacts] = field(default_factory=dict)  # from its last whole status
    assets: dict[str, TrackedAsset] = field(default_factory=dict)

    def expect_events(self, seq: int) -> int:
        """Take note that the events up to `seq` exist, and return how many that adds as missed."""
        known = seq if self.seq is None else self.seq
        missed, self.seq = max(seq - known, 0), max(seq, known)
        if missed:
            skipped = range(seq - min(missed, MAX_MISSING) + 1, seq + 1)
            self.missing = set(sorted({*self.missing, *skipped})[-MAX_MISSING:])
            self.missed += missed
        return missed

    def skip_to(self, seq: int) -> None:
        """Take note that the device's `seq` has jumped to here, past events that never were."""
        self.seq = None if self.seq is None else max(self.seq, seq)

    def find_event(self, seq: int) -> bool:
        """Take note that an event has come, and tell whether it had been missed."""
        if was_missing := seq in self.missing:
            self.missing.remove(seq)
            self.missed -= 1
        return was_missing


class RecentEvent(NamedTuple):
    """An alarm event, with the device and asset that it came from."""

    device: str
    asset: str
    event: ReceivedEvent
    missed: int  # events that never came, just before this one


class PlantState:
    """The last known state of every device on a broker. Hold `lock` to read it."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.devices: dict[str, TrackedDevice] = {}
        self.recent: deque[RecentEvent] = deque(maxlen=MAX_RECENT_EVENTS)
        self._event_ids: OrderedDict[tuple[str, str], None] = OrderedDict()
        self._asset_count = 0
        self.overflow: str | None = None  # the limit that a message has gone past

    def restore(
        self, devices: dict[str, TrackedDevice], event_ids: Iterable[tuple[str, str]]
    ) -> None:
        """Start from what an earlier run knew. `event_ids` are pairs of a device and an id."""
        self.devices, self._event_ids = devices, OrderedDict.fromkeys(event_ids)
        self._asset_count = sum(len(device.assets) for device in devices.values())

    def update(self, message: ReceivedMessage) -> int | None:
        """Apply a message, and return how many events were missed just before it.

        Returns None for a redelivered event.
        """
        with self.lock:
            body = message.body
            if body is None:
                self._forget(message)
            elif isinstance(body, ReceivedStatus):
                _set_status(self._track_device(message), body)
            elif isinstance(body, ReceivedState):
                _set_state(self._track_asset(message), body)
            elif isinstance(body, ReceivedScore):
                _add_score(self._track_asset(message), body)
            else:
                return self._add_event(message, body)
            return 0

    def mark_disconnected(self) -> None:
        """Record a lost broker link: each device's status is unknown until it comes again."""
        with self.lock:
            for device in self.devices.values():
                device.status, device.breaks = None, device.breaks + 1
                _clear_scores(device)

    def _track_device(self, message: ReceivedMessage) -> TrackedDevice:
        if message.device not in self.devices and len(self.devices) >= MAX_DEVICES:
            self.overflow = f"more than {MAX_DEVICES} devices"
            raise ValueError(self.overflow)
        return self.devices.get(message.device) or self.devices.setdefault(
            message.device, TrackedDevice()
        )

    def _track_asset(self, message: ReceivedMessage) -> TrackedAsset:
        assets = self._track_device(message).assets
        if message.asset not in assets:
            if self._asset_count >= MAX_ASSETS:
                self.overflow = f"more than {MAX_ASSETS} assets"
                raise ValueError(self.overflow)
            assets[message.asset] = TrackedAsset()
            self._asset_count += 1
        return assets[message.asset]

    def _forget(self, message: ReceivedMessage) -> None:
        if not (device := self.devices.get(message.device)):
            return
        if not message.asset:
            device.status, device.expected = None, False
        elif message.topic.endswith("/state") and message.asset in device.assets:
            del device.assets[message.asset]
            self._asset_count -= 1
        if not (device.expected or device.assets):
            del self.devices[message.device]

    def _add_event(self, message: ReceivedMessage, event: ReceivedEvent) -> int | None:
        device = self._track_device(message)
        if (key := (message.device, event.id)) in self._event_ids:
            device.find_event(event.seq)
            return None
        self._event_ids[key] = None
        if len(self._event_ids) > MAX_EVENT_IDS:
            self._event_ids.popitem(last=False)
        event.text = event.text[:MAX_TEXT_LENGTH]
        device.skip_to(event.seq - 1 if event.resumed else 0)
        missed = _count_missed_events(device, event.seq, event.cause == "late")
        self.recent.appendleft(RecentEvent(message.device, message.asset, event, missed))
        # The last events of an asset that was removed must not bring it back.
        if event.event != "cleared" or message.asset in device.assets:
            _apply_event(self._track_asset(message), event)
        return missed


def _count_missed_events(device: TrackedDevice, seq: int, lets_others_pass: bool) -> int:
    """Record an event's sequence number, and return how many were skipped before it.

    A lower number is a late event, or else a device that has started counting again. More events
    may have let others pass than `missing` can list.
    """
    if device.find_event(seq):
        return 0
    if seq <= (device.seq or 0):
        if lets_others_pass and device.missed > len(device.missing):
            device.missed -= 1
            return 0
        device.missing.clear()
    missed, device.seq = device.expect_events(seq - 1), seq
    return missed


def _set_status(device: TrackedDevice, status: ReceivedStatus) -> None:
    if status.counters and not status.counters.events_waiting:  # older events may still come
        device.skip_to(status.counters.seq_resumed_at)
    device.breaks += _link(status) != _link(device.status)
    if status.online:
        device.offline_since = ""
    elif device.status and device.status.online:
        device.offline_since = timestamp()
        _clear_scores(device)
    device.status, device.expected = status, True
    device.facts = status.assets or device.facts


def _link(status: ReceivedStatus | None) -> object:
    return status and (status.online, status.counters and status.counters.connections)


def _clear_scores(device: TrackedDevice) -> None:
    for asset in device.assets.values():
        asset.score = None
        asset.history.mark_gap()


def _set_state(asset: TrackedAsset, state: ReceivedState) -> None:
    """Take an asset's state. One that the broker repeats ends no alarm that was raised since."""
    is_repeat = state.time == asset.state_time
    later = {key: a for key, a in asset.alarms.items() if is_repeat and a.since > state.time}
    listed = {a.alarm_id or str(i): a for i, a in enumerate(state.alarms[:MAX_ALARMS])}
    asset.state, asset.state_time, asset.alarms = state.state, state.time, later | listed
    asset.learning, asset.points = state.learning, state.points[:MAX_POINTS]
    for alarm in asset.alarms.values():
        alarm.text = alarm.text[:MAX_TEXT_LENGTH]
    was_model, asset.model = asset.model, state.model
    if state.state != "running" or was_model not in (None, state.model):  # its score is void
        asset.score = None
        asset.history.mark_gap()


def _add_score(asset: TrackedAsset, score: ReceivedScore) -> None:
    asset.score, asset.scored_at = score.score, time.monotonic()
    asset.point_scores = {point.name: score.points.get(point.name) for point in asset.points}
    if not asset.state_time:
        asset.state = score.state or asset.state
    asset.history.add(time.time(), score.score)


def _apply_event(asset: TrackedAsset, event: ReceivedEvent) -> None:
    """Update the active alarms from an event, unless the retained state is at least as new.

    An event from the backlog of a device's outbox therefore changes nothing.
    """
    if event.event == "verdict" or (event.time <= asset.state_time and asset.state_time):
        return
    known = asset.alarms.pop(event.alarm_id, None)
    if event.event != "cleared" and len(asset.alarms) < MAX_ALARMS:
        acknowledged = event.event == "acknowledged"
        asset.alarms[event.alarm_id] = msgspec.structs.replace(
            known if known and acknowledged else event,
            since=known.since if known else event.time,
            acknowledged=acknowledged,
        )
