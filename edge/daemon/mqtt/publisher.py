"""Sends alarm events from the outbox, retained messages and scores to the MQTT broker."""

import logging
import queue
import re
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import msgspec
from msgspec.json import encode

from judder.common.version import __version__
from judder.edge.daemon.mqtt.announcements import Announcements
from judder.edge.daemon.mqtt.fitting import encode_to_fit
from judder.edge.daemon.mqtt.hang_ups import HangUpFinder
from judder.edge.daemon.mqtt.outbox import Outbox
from judder.edge.daemon.mqtt.payloads import (
    PAYLOADS,
    Event,
    Payload,
    RequestId,
    Score,
    Status,
    encode_payload,
    timestamp,
)
from judder.edge.daemon.mqtt.score_queue import ScoreQueue
from judder.edge.daemon.site import Site
from judder.firmware_bridge.transports.mqtt_connection import Listener, MqttConnection, Will

log = logging.getLogger(__name__)
MAX_REQUEST_BYTES, MAX_DEPLOY_BYTES = 1024, 128_000
RESULT_TIMEOUT_S, DRAIN_TIMEOUT_S = 30.0, 2.0
MIN_BACKOFF_S, MAX_BACKOFF_S = 0.5, 30.0  # after a refusal, at which some brokers hang up too
HANG_UPS, HUNG_UP_S = 3, 10.0  # so many in a row, with no event accepted, count as a refusal
REPEAT_S = 30.0
QUERY_TOPIC = r"judder/[^/]+/query"
MOST_WARNINGS = 20  # of ignored messages; after that, one each time that their number doubles
MAX_SKIPPED_RESULTS = 30_000  # message ids wrap at 65,535, so an older answer could be another's

PublishResult = tuple[int, str | None]  # a message's id, and why the broker refused it


class UnreadableVerdict(msgspec.Struct):
    """A verdict of which only the id could be read. It gets an answer all the same."""

    id: RequestId
    why: str = ""


class _Refusal(NamedTuple):
    """Why the broker takes none of an asset's events, and when they are tried again."""

    text: str
    pause_s: float
    refused_at: float


def device_connection(site: Site) -> MqttConnection:
    """Make a device's one connection to its broker, with its client id and its will."""
    will = Will(
        f"judder/{site.device.id}/status", encode(Status(online=False, version=__version__))
    )
    return MqttConnection(site.mqtt, site.client_id, lambda: will)


def request_topics(site: Site) -> list[str]:
    """Return the topics on which a device takes requests, such as acknowledgements."""
    root, levels = f"judder/{site.device.id}", [each for each in site.accepts if each != "query"]
    topics = [f"{root}/{name}/{level}" for name in site.assets for level in levels]
    return topics + [f"{root}/query"] * site.mqtt.queries


def denied_subscriptions(connection: MqttConnection) -> list[str]:
    """Say which subscriptions the broker denies. That to queries is no fault: alarms need none."""
    return [why for topic, why in connection.denied.items() if not re.fullmatch(QUERY_TOPIC, topic)]


class Publisher:
    """Holds the daemon's connection to the broker, and receives the requests to the device.

    `wake` is called at each connection. `receive` gets an asset's name and a request.
    `publish_state` gets an asset's name before each of its events, so that its state goes first.
    """

    def __init__(
        self,
        site: Site,
        outbox: Outbox,
        wake: Callable[[], None],
        receive: Callable[[str, Payload | UnreadableVerdict], None],
        publish_state: Callable[[str], None],
    ) -> None:
        self._root, self._outbox = f"judder/{site.device.id}/", outbox
        self._wake, self._receive, self._publish_state = wake, receive, publish_state
        self.connection, self._announcements = (
            device_connection(site),
            Announcements(site, outbox.store),
        )
        self.connection.add(
            Listener(
                request_topics(site), 1, self._on_connect, self._on_disconnect, self._on_message
            )
        )
        self._lock = threading.Lock()
        self._retained: dict[str, Payload | bytes] = dict.fromkeys(
            self._announcements.outdated, b""
        )
        self._status: Status | None = None
        self._finder = HangUpFinder(self.connection.round_trip)
        self._unsent_scores: dict[str, Payload] = {}  # by topic, for the search for a hang-up
        self._refusals: dict[str, _Refusal] = {}  # by asset
        self._results: queue.SimpleQueue[PublishResult | None] | None = None
        self._scores = ScoreQueue(self._send_passing, self.connection.round_trip)
        self._ignored = 0
        self._stopping, self._hang_ups = False, 0
        self._repeated_at = 0.0
        self._drained = threading.Event()
        self.connections = 0

    @property
    def scores_dropped(self) -> int:
        return self._scores.dropped

    def start(self) -> None:
        self.connection.start()
        self._scores.start()
        threading.Thread(target=self._deliver_events, name="events", daemon=True).start()

    def stop(self) -> None:
        self._stopping = True
        self._outbox.changed.set()
        if self.connection.connected.is_set():
            deadline = time.monotonic() + DRAIN_TIMEOUT_S
            self._drained.wait(DRAIN_TIMEOUT_S)
            self._scores.drain(deadline - time.monotonic())
        self.publish_status(Status(online=False, version=__version__, time=timestamp()))
        self.connection.stop()

    def problems(self) -> list[str]:
        """Return what keeps messages from passing between the device and the broker."""
        refusals = [refusal.text for refusal in self._refusals.copy().values()]
        found = [self.connection.problem, *refusals, *denied_subscriptions(self.connection)]
        return [*filter(None, found), *self._finder.problems()]

    def publish(self, topic: str, payload: Payload, retain: bool) -> None:
        """Publish below judder/<device>/. Unless retained, it is dropped on a slow or dead link."""
        if retain:
            self.retain(self._root + topic, payload)
        elif isinstance(payload, Score):
            self._scores.put(self._root + topic, payload)
        else:
            self._send_passing(self._root + topic, payload)

    def retain(self, topic: str, payload: Payload | bytes) -> None:
        """Publish this now and at each new connection, since a broker may have forgotten it."""
        with self._lock:
            if self._retained.get(topic) != payload:
                self._retained[topic] = payload
                self._send(topic, payload, retain=True)

    def publish_status(self, status: Status) -> None:
        with self._lock:
            self._status = status
            self._send(self._root + "status", status, retain=True)

    def repeat_if_due(self) -> None:
        """Send the states again now and then, if the broker does not keep them for new readers."""
        if not self.connection.limits.retain and time.monotonic() - self._repeated_at >= REPEAT_S:
            with self._lock:
                self._send_retained()
            if self._status:
                self.publish_status(self._status)

    def _send_passing(self, topic: str, payload: Payload) -> bool:
        """Send a message that is not kept for later, and tell whether it went."""
        with self._lock:
            if self._finder.is_searching:
                self._unsent_scores[topic] = payload
            return self._send(topic, payload) is not None

    def _send_retained(self) -> None:
        self._repeated_at = time.monotonic()
        for topic, payload in self._retained.items():
            self._send(topic, payload, retain=True)

    def _send(
        self, topic: str, payload: Payload | bytes, qos: int = 0, retain: bool = False
    ) -> int | None:
        if self._finder.is_searching or self._finder.skips(topic):
            return None
        return self._send_now(topic, payload, qos, retain)

    def _send_now(self, topic: str, payload: Payload | bytes, qos: int, retain: bool) -> int | None:
        if isinstance(payload, Score):  # it has no shorter form
            payload = encode_payload(payload)
        elif not isinstance(payload, bytes):
            payload = encode_to_fit(payload, partial(self.connection.limits.fits, topic))
        return self.connection.publish(topic, payload, qos, retain)

    def _deliver_events(self) -> None:
        """Send one event at a time, so that none passes another of the same asset."""
        while True:
            self.connection.connected.wait()
            self._outbox.changed.clear()
            now = time.monotonic()
            # A pause counts from the connection too, so that the other assets get their turn first.
            due = {
                asset: max(refusal.refused_at, self.connection.opened_at) + refusal.pause_s
                for asset, refusal in self._refusals.items()
            }
            waiting = {asset: at for asset, at in due.items() if at > now}
            if event := self._outbox.first(except_for=waiting):
                self._deliver(event)
            elif self._stopping:
                self._drained.set()
                return
            else:
                self._outbox.changed.wait(min(waiting.values()) - now if waiting else None)

    def _deliver(self, event: Event) -> None:
        self._outbox.store.wait_for_disk(synced=False)  # the rest is prepared while the disk syncs
        self._publish_state(event.asset)
        topic, limits = f"judder/{event.device}/{event.asset}/alarm", self.connection.limits
        payload = encode_to_fit(event, partial(limits.fits, topic))
        if not limits.fits(topic, payload):
            self._hold_back(event.asset, f"{topic}: it takes only {limits.max_packet_bytes} bytes")
            return
        self._outbox.store.wait_for_disk()
        results = self._results = queue.SimpleQueue()
        with self.connection.confirming(lambda *result: results.put(result)):
            with self._lock:
                message = self._send(topic, payload, qos=1)
            result = _wait_for_result(message, results)
        self._results = None
        # At QoS 0 the result says only that it was written, and an answer shows that it was read.
        if result is None or not (limits.max_qos or self.connection.round_trip()):
            self._hang_ups = self._hang_ups + 1 if message else self._hang_ups
            if self._hang_ups >= HANG_UPS:
                self._hang_ups = 0
                self._hold_back(event.asset, f"{topic} by hanging up", HUNG_UP_S)
            time.sleep(0.05)  # the link is going down, and may not know it yet
        elif refusal := result[1]:
            self._hold_back(event.asset, f"{topic}: {refusal}")
        else:
            self._hang_ups = 0
            self._refusals.pop(event.asset, None)
            self._outbox.remove(event)

    def _hold_back(self, asset: str, what: str, least_s: float = MIN_BACKOFF_S) -> None:
        earlier = self._refusals.get(asset)
        pause_s = max(min(2 * earlier.pause_s, MAX_BACKOFF_S) if earlier else 0, least_s)
        text = f"the broker refuses {what}; check its access rules"
        self._refusals[asset] = _Refusal(text, pause_s, time.monotonic())

    def _passes_each_topic(self) -> bool:
        """Send one message at a time, and tell whether the connection outlasts them all."""
        with self._lock:
            messages, self._unsent_scores = self._retained | self._unsent_scores, {}
        for topic, payload in messages.items():
            if not self._finder.skips(topic):
                with self._lock:
                    self._send_now(topic, payload, 0, retain=topic in self._retained)
                if not self._finder.survived(topic):
                    return False
        return True

    def _on_connect(self) -> None:
        if self._finder.is_searching and not self._passes_each_topic():
            return
        with self._lock:
            self._finder.is_searching = False
            self._send_retained()
            self.connections += 1
        if self._announcements.outdated and self.connection.round_trip():
            self._announcements.forget_outdated()
        self._wake()

    def _on_disconnect(self) -> None:
        self._finder.note_disconnection(self.connection.opened_at)
        if results := self._results:
            results.put(None)

    def _on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        if retained or not payload:  # it would come again at each connection
            return
        *_, asset, level = topic.split("/")
        try:
            if len(payload) > (
                limit := MAX_DEPLOY_BYTES if level == "deploy" else MAX_REQUEST_BYTES
            ):
                raise ValueError(f"it has more than {limit} bytes")
            request = msgspec.json.decode(payload, type=PAYLOADS[level])
        except (msgspec.DecodeError, ValueError, RecursionError) as error:
            self._ignored += 1
            if self._ignored < MOST_WARNINGS or self._ignored.bit_count() == 1:  # to spare the log
                log.warning("%s: ignored a message: %s", topic, error)
            if level == "feedback" and len(payload) <= MAX_DEPLOY_BYTES:
                with suppress(msgspec.DecodeError, ValueError, RecursionError):
                    name = msgspec.json.decode(payload, type=UnreadableVerdict).id
                    self._receive(asset, UnreadableVerdict(name, str(error)[:200]))
        else:
            self._receive(asset, request)


def _wait_for_result(
    message: int | None, results: "queue.SimpleQueue[PublishResult | None]"
) -> PublishResult | None:
    """Wait for the broker's answer to `message`.

    Return None if the link broke or the broker does not answer; the event is then sent again.
    """
    for _ in range(0 if message is None else MAX_SKIPPED_RESULTS):
        try:
            result = results.get(timeout=RESULT_TIMEOUT_S)
        except queue.Empty:
            break
        if result is None or result[0] == message:
            return result
    return None
