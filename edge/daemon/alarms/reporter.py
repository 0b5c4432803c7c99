"""Owns one asset's alarms and state, and publishes them with its scores and forecasts."""

import logging
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager

from judder.edge.daemon.alarms.active import MACHINE_KINDS, ActiveAlarms, StoredAlarm
from judder.edge.daemon.alarms.machine_state import MachineState
from judder.edge.daemon.mqtt.outbox import Outbox
from judder.edge.daemon.mqtt.payloads import (
    AlarmCondition,
    Event,
    Feedback,
    Payload,
    PointState,
    Score,
)
from judder.edge.daemon.points import Point
from judder.edge.daemon.system.pool import step_aside

log = logging.getLogger(__name__)
URGENT = ("raised", "escalated", "updated")
Publish = Callable[[str, Payload, bool], None]  # the topic below the device, a payload, retained?


class AssetReporter:
    """The one owner of an asset's alarms and state. Others tell it what has happened.

    Any thread may call it. Each call is one transaction of the store, and syncs nothing.

    An alarm is known by a key that its watcher chooses, such as "limit/az.rms". Watchers report
    what holds, as often as they like, and only news makes an event. That is why an alarm that was
    active before a restart or a reload is not raised again.
    Watchers do so through the `PointReporter` of their measuring point.
    """

    def __init__(
        self, asset: str, outbox: Outbox, publish: Publish, points: Sequence[Point]
    ) -> None:
        self.asset, self._store, self._publish = asset, outbox.store, publish
        self._outbox = outbox
        self._first, self._state = points[0].name, MachineState(points)
        self._alarms = ActiveAlarms(asset, outbox, self._first)
        self._published_state: object = None
        self._model: str | None = None
        self._events: list[Event] | None = None  # of the change that is being made
        self._last_raised: dict[str, tuple[float, str]] = {}  # by kind: when, and the text

    @property
    def model(self) -> str | None:
        """The id of the detector's bundle."""
        return self._model

    @property
    def has_points(self) -> bool:
        """Whether it has more than one measuring point."""
        return len(self._state.points) > 1

    def runs_beside(self, point: str) -> bool:
        """Tell whether another point, which streams, shows the machine running."""
        return self._state.runs_beside(point)

    def scores_above(self, point: str) -> bool:
        """Tell whether another point's latest score is higher."""
        scores = self._state.scores
        return max(scores.values(), default=0) > scores.get(point, 0)

    def alarm(self, key: str) -> StoredAlarm | None:
        return self._alarms.by_key.get(key)

    def is_news(self, key: str, condition: AlarmCondition, point: str) -> bool:
        """Tell whether a report would raise the alarm, or add a point, channel or fault to it."""
        change, alarm = self._alarms.change_by(key, condition, point), self.alarm(key)
        return change in ("raised", "updated") or not (alarm and point in alarm.parts)

    def alarms(self) -> dict[str, StoredAlarm]:
        """Return the alarms that have not cleared, by key, oldest first."""
        return dict(self._alarms.by_key)

    def active(self, prefix: str = "") -> dict[str, AlarmCondition]:
        """Return the active alarms whose keys start with `prefix`."""
        alarms = self._alarms.by_key.items()
        return {key: a.condition for key, a in alarms if key.startswith(prefix) and not a.dormant}

    def troubles(self, seconds: float = 0, kinds: tuple[str, ...] = MACHINE_KINDS) -> list[str]:
        """Describe the machine's alarms that are active, or were raised in the last seconds."""
        since = time.monotonic() - seconds
        texts = {kind: text for kind, (at, text) in self._last_raised.copy().items() if at > since}
        texts |= {alarm.kind: f"{self.asset}: {alarm.text}" for alarm in self.active().values()}
        return [f"an alarm was active ({texts[kind]})" for kind in kinds if kind in texts]

    @contextmanager
    def one_change(self) -> Iterator[list[Event]]:
        """Make all that is reported within one transaction, and one change of the state.

        It yields the events so far. Do no slow work within it, since it holds up every asset.
        """
        with self._store.transaction():
            if self._events is not None:
                yield self._events
                return
            events = self._events = []
            try:
                yield events
            finally:
                self._events = None
                if not events:
                    self.publish_state()
        if events:
            step_aside()
            self._outbox.give_head_start(events)
            self._store.wait_for_disk(synced=False)
            self.publish_state()
        for event in events:
            if event.event in URGENT:
                self._last_raised[event.kind] = time.monotonic(), event.text
            level = logging.WARNING if event.event in URGENT else logging.INFO
            log.log(level, "%s %s (%s): %s", event.kind, event.event, event.severity, event.text)

    def set_model(self, model: str | None) -> None:
        self._model = model

    def set_point(self, state: PointState) -> None:
        """Take note of a point's state. Call `publish_state` to show it."""
        self._state.set_point(state)

    def note_score(self, point: str, score: float) -> None:
        self._state.note_score(point, score)

    def report_score(self, point: str, score: Score, every_window: bool) -> None:
        """Take a point's score, and publish the machine's if that is due."""
        if payload := self._state.add_score(point, score, every_window):
            self.publish("score", payload)

    def report(self, key: str, condition: AlarmCondition, point: str | None = None) -> None:
        """Raise the alarm, or change it if it is now more severe or has another cause too."""
        with self.one_change() as events:
            point = point or condition.point or self._first
            state = self._state.points.get(point)
            place = (state.label or point) if state and self.has_points else ""
            events += self._alarms.report(key, condition, point, self._state.scores, place)

    def revise(self, key: str, condition: AlarmCondition, point: str) -> None:
        with self.one_change():
            self._alarms.revise(key, condition, point)

    def clear(
        self, key: str, text: str = "", sample: int | None = None, score: float | None = None,
        point: str | None = None,
    ) -> None:  # fmt: skip
        """Clear an alarm; or only a point's part of it, while other points still hold it."""
        if key in self._alarms.by_key:
            with self.one_change() as events:
                if not point or self._alarms.leave(key, point, self._state.scores):
                    events += self._alarms.clear(key, text, sample, score)

    def withdraw(self, key: str, text: str, points: Collection[str]) -> None:
        """End an alarm that no longer applies at these points, even if it is shelved."""
        with self.one_change() as events:
            if any(self._alarms.leave(key, point, self._state.scores) for point in points):
                events += self._alarms.clear(key, text, even_if_shelved=True)

    def acknowledge(self, alarm_id: str, by: str | None) -> None:
        with self.one_change() as events:
            events += self._alarms.acknowledge(alarm_id, by)

    def report_verdict(self, request: Feedback, alarm_id: str | None, outcome: str) -> Event:
        """Publish the event of a verdict on an alarm, or on the asset, with what came of it."""
        text = f"{_name(request)}: {outcome}"
        return self._report_feedback(
            alarm_id, request.verdict, text, verdict=request.verdict, by=request.by,
            verdict_id=request.id,
        )  # fmt: skip

    def report_refusal(self, request: Feedback | str, why: str) -> Event:
        """Publish that a verdict was refused. One that could not be read is given by its id."""
        if isinstance(request, str):
            text = f"a verdict was refused: {why}"
            return self._report_feedback(None, "refused", text, verdict_id=request)
        text = f"{_name(request)} was refused: {why}"
        return self._report_feedback(None, "refused", text, by=request.by, verdict_id=request.id)

    def report_learning(self, cause: str, text: str) -> None:
        """Publish that the asset has learned something by itself, or has refused to."""
        self._report_feedback(None, cause, text)

    def report_ended_lessons(self, text: str, by: str | None) -> None:
        self._report_feedback(None, "replaced", text, by=by)

    def shelve(self, key: str, seconds: float) -> None:
        with self.one_change():
            self._alarms.shelve(key, seconds)

    def unshelve(self, alarm_id: str | None) -> None:
        with self.one_change() as events:
            for key, alarm in self._alarms.by_key.items():
                events += self._alarms.unshelve(key) if alarm.alarm_id == alarm_id else []

    def follow_shelves(self) -> None:
        if any(alarm.shelved_until for alarm in self._alarms.by_key.values()):
            with self.one_change() as events:
                events += self._alarms.follow_shelves()

    def publish(self, level: str, payload: Payload, retain: bool = False) -> None:
        """Publish to judder/<device>/<asset>/<level>. Only what is retained outlasts an outage."""
        self._publish(f"{self.asset}/{level}", payload, retain)

    def publish_state(self) -> None:
        """Publish the state if it has changed."""
        with self._store.transaction():
            now = self._state.points, self._model, self._alarms.by_key
            if now != self._published_state and self._events is None:
                self._published_state = now
                payload = self._state.to_payload(self.asset, self._model, self._alarms.by_key)
                self.publish("state", payload, retain=True)

    def _report_feedback(
        self, alarm_id: str | None, cause: str, text: str, **fields: object
    ) -> Event:
        with self.one_change() as events:
            events.append(event := self._alarms.add_verdict(alarm_id, cause, text, **fields))
        return event


def _name(request: Feedback) -> str:
    return f"the verdict {request.verdict}{f' by {request.by}' if request.by else ''}"
