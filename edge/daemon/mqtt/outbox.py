"""Numbers the device's events, and keeps each in the store until the broker has accepted it."""

import copy
import heapq
import secrets
import threading
from collections.abc import Callable, Container, Iterable, Sized
from typing import Any

from judder.edge.daemon.mqtt.payloads import Event
from judder.edge.daemon.store.store import Store

WAITING, SENT, COUNTER = "event", "sent", "counter"  # the kinds of its records
KEPT_SENT = 100  # up to twice as many stay, so that a kill loses none from a history
HEAD_START_S = 0.005


class _DropOrder:
    """Orders a full outbox's events by importance, so that a drop does not search them all."""

    def __init__(self, events: dict[int, Event]) -> None:
        self._events, self._additions = events, -len(events)
        self._heap: list[tuple[tuple[bool, ...], int]] = []
        self._of_active: dict[str, list[Event]] = {}  # by the id of their alarm
        for event in events.values():
            self.add(event)

    def add(self, event: Event) -> bool:
        """Take a new event. Return False once so many are stale that it is best made anew."""
        self._additions += 1
        if is_active := event.event != "cleared" and event.kind != "feedback":
            self._of_active.setdefault(event.alarm_id, []).append(event)
        for each in [event] + ([] if is_active else self._of_active.pop(event.alarm_id, [])):
            severe, about_machine = each.severity == "critical", each.kind != "sensor"
            importance = each.event != "acknowledged", is_active, severe, about_machine
            heapq.heappush(self._heap, (importance, each.seq))
        return self._additions < len(self._events)

    def pop(self) -> Event:
        """Return the least important event, and the oldest of equals."""
        while (event := self._events.get(heapq.heappop(self._heap)[1])) is None:
            pass
        return event


class Outbox:
    """The events that wait for the broker. Any thread may call it. `record` gets each new one."""

    def __init__(
        self, store: Store, device: str, limit: int, record: Callable[[Event], None]
    ) -> None:
        self.store, self._device, self._limit, self._record = store, device, limit, record
        self._run_id = secrets.token_hex(3)  # new at each start, so no id is ever used twice
        self._waiting, self._sent = store.table(WAITING, Event), store.table(SENT, Event)
        self._counter = store.table(COUNTER, int)
        self._events = _by_seq(self._waiting.load().values())
        self._sent_seqs, counters = list(self._sent.load()), self._counter.load()
        self.seq = max([0, *self._events, *map(int, self._sent_seqs), *counters.values()])
        self.resumed_at = counters.get("skipped", 0)
        self._drop_order: _DropOrder | None = None  # only while it is full
        self.dropped = 0
        self.changed = threading.Event()  # set by each new event, for whoever delivers them
        self._emptied = threading.Event()

    @property
    def next_id(self) -> str:
        return f"{self._run_id}-{self.seq + 1}"

    @property
    def waiting(self) -> int:
        return len(self._events)

    def add(self, **fields: Any) -> Event:
        """Make the next event. Call it in the transaction of the change that it tells of."""
        with self.store.transaction():
            resumed = 0 < self.resumed_at == self.seq
            event = Event(
                id=self.next_id, seq=self.seq + 1, device=self._device, resumed=resumed, **fields
            )
            self.seq, self._events[event.seq] = event.seq, event
            self._waiting.put(str(event.seq), event)
            self._emptied.clear()
            if self._drop_order and not self._drop_order.add(event):
                self._drop_order = None
            while len(self._events) > self._limit:
                self._drop_least_important()
            self._record(event)
        self.changed.set()
        return event

    def give_head_start(self, events: Sized) -> None:
        """Leave Python's lock to the threads that store and send these, unless others wait too."""
        if len(self._events) <= len(events):
            self._emptied.wait(HEAD_START_S)

    def repeat(self, event: Event) -> None:
        """Send an earlier event once more, if there is room."""
        with self.store.transaction():
            if len(self._events) < self._limit:
                self._events[event.seq], self._drop_order = copy.copy(event), None
        self.changed.set()

    def skip_to(self, seq: int) -> None:
        """Go on counting from here, past any number that may have been used and forgotten."""
        self.seq = self.resumed_at = seq
        self._counter.put("skipped", seq)

    def first(self, except_for: Container[str] = ()) -> Event | None:
        """Return the event to deliver next, if any, of the assets other than these.

        That is the oldest, but news of lateness lets other assets' events pass. It comes from all
        assets at once, and just when each answer of the broker takes long.
        """
        oldest: dict[str, Event] = {}
        with self.store.transaction():
            for event in self._events.values():
                if event.asset not in except_for:
                    oldest.setdefault(event.asset, event)
                    if event.cause != "late":
                        return oldest[event.asset]
        return next(iter(oldest.values()), None)

    def remove(self, event: Event) -> None:
        """Take note of a delivery, without a sync: if the power fails, it is only sent again."""
        with self.store.transaction():
            if self._events.get(event.seq) is event:  # and not a repeat that has come meanwhile
                del self._events[event.seq]
            self._waiting.delete(name := str(event.seq), sync=False)
            self._sent.put(name, event, sync=False)
            self._sent_seqs.append(name)
            if len(self._sent_seqs) > 2 * KEPT_SENT:
                self._counter.put("seq", self.seq, sync=False)
                for old in self._sent_seqs[:-KEPT_SENT]:
                    self._sent.delete(old, sync=False)
                del self._sent_seqs[:-KEPT_SENT]
            if not self._events:
                self._emptied.set()

    def stored_events(self) -> list[Event]:
        """Return the events that wait and the latest that were sent, in their order."""
        return list(_by_seq([*self._sent.load().values(), *self._events.values()]).values())

    def problems(self) -> list[str]:
        return [f"the outbox was full at {self._limit} events, and dropped some"][: self.dropped]

    def _drop_least_important(self) -> None:
        self._drop_order = self._drop_order or _DropOrder(self._events)
        event = self._events.pop(self._drop_order.pop().seq)
        self._waiting.delete(str(event.seq))
        if event.seq == self.seq:
            self._counter.put("seq", self.seq)
        self.dropped += 1


def _by_seq(events: Iterable[Event]) -> dict[int, Event]:
    return {event.seq: event for event in sorted(events, key=lambda event: event.seq)}
