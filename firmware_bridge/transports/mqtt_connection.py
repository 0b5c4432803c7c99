"""Keeps a connection to an MQTT broker open, under MQTT 5 where the broker supports it."""

import logging
import math
import random
import secrets
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from judder.firmware_bridge.config import BrokerConfig
from judder.firmware_bridge.protocols.decoder import MAX_MESSAGE_BYTES
from judder.firmware_bridge.protocols.topics import TopicRoutes, has_wildcard
from judder.firmware_bridge.transports.message_queue import MessageQueue
from judder.firmware_bridge.transports.mqtt_delay import DelayMeter
from judder.firmware_bridge.transports.mqtt_loop import BufferedClient
from judder.firmware_bridge.transports.mqtt_session import (
    UNSUPPORTED_PROTOCOL,
    BrokerLimits,
    ClientFactory,
    Session,
    explain_connect_error,
)
from judder.firmware_bridge.transports.stop_event import StopEvent

log = logging.getLogger(__name__)
# The pause doubles while attempts fail. An absent broker is cheap to try; one that hangs up is not.
FIRST_RETRY_S, MAX_UNREACHABLE_S, MAX_RETRY_S = 0.1, 2.0, 30.0
LASTING_S = 5.0  # a session that lasts this long starts the pauses afresh
PROBE_AFTER_S, CONNACK_TIMEOUT_S, DISCONNECT_TIMEOUT_S = 0.5, 10.0, 2.0
HANG_UP_WITHIN_S, HANG_UPS, SKIPPED_S = 0.5, 2, 600.0  # on a subscription, which is then skipped
MANY_TOPICS = 50
# A message that is somewhat too long still comes, so that its source can say so.
PACKET_FACTOR = 4


def _do_nothing(*_: object) -> None:
    pass


class Will(NamedTuple):
    """The message that the broker sends when a connection ends without a farewell."""

    topic: str
    payload: bytes
    retain: bool = True
    always: bool = False  # under MQTT 5, it is sent after a farewell too


@dataclass(frozen=True, eq=False)
class Listener:
    """One user of a connection. The callbacks run on its threads; one that raises does no harm."""

    topics: Iterable[str] = ()
    qos: int = 0
    on_connect: Callable[[], None] = _do_nothing
    on_disconnect: Callable[[], None] = _do_nothing  # also after each attempt that fails
    on_message: Callable[[str, bytes, bool], None] = _do_nothing  # topic, payload, retained
    on_publish: Callable[[int, str | None], None] = _do_nothing  # id, why it was refused
    max_message_bytes: int = MAX_MESSAGE_BYTES


class MqttConnection:
    """An MQTT client that reconnects by itself, and keeps to what its broker allows.

    Each reconnection uses a new paho client, so nothing is queued or resent implicitly. `will`
    makes the will of each attempt, which is sent at QoS 1 as far as the broker allows. With
    `persistent`, the broker keeps the messages of QoS 1 that come while the client is away. Each
    is acknowledged only once the listeners have returned.
    """

    def __init__(
        self,
        broker: BrokerConfig,
        client_id: str = "",
        will: Callable[[], Will] | None = None,
        persistent: bool = False,
    ) -> None:
        self._broker, self._id = broker, client_id or f"judder{secrets.token_hex(8)}"
        self._clients, self._will, self._persistent = ClientFactory(broker), will, persistent
        self._listeners: list[Listener] = []
        self._confirmed: list[Listener] = []  # those that have an `on_publish`
        self._routes = TopicRoutes[Listener]()
        self._topics: dict[str, int] = {}  # each with its QoS
        self._hang_ups: Counter[str] = Counter()
        self._skipped_until: dict[str, float] = {}
        self._session: Session | None = None
        self._stop, self._messages = StopEvent(), MessageQueue()
        self.delay = DelayMeter(self._messages)
        self._thread = threading.Thread(target=self._run, name="mqtt", daemon=True)
        self.connected = threading.Event()  # and subscribed
        self.tried = threading.Event()  # the first attempt has succeeded or failed
        self.protocol, self.limits = "5", BrokerLimits()
        self.attempts = 0  # the CONNECT packets so far
        self.opened_at = 0.0  # on the monotonic clock, of the latest session
        self.problem: str | None = None  # why it is not connected, and what to do
        self.denied: dict[str, str] = {}  # the topics that it is not subscribed to, and why

    def add(self, listener: Listener) -> None:
        """Add a user of the connection, before it is started."""
        self._listeners.append(listener)
        if listener.on_publish is not _do_nothing:
            self._confirmed.append(listener)
        for topic in listener.topics:
            self._topics[topic] = max(listener.qos, self._topics.get(topic, 0))
            self._routes.add(topic, listener)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Send what has been published, and disconnect cleanly."""
        self._stop.request()
        if session := self._session:
            session.end()
            if session.accepted:
                self._thread.join(DISCONNECT_TIMEOUT_S)

    def reconnect(self) -> None:
        """Disconnect cleanly, and connect again."""
        if session := self._session:
            session.end()

    def publish(
        self, topic: str, payload: bytes | str, qos: int = 0, retain: bool = False
    ) -> int | None:
        """Publish a message and return its id; None if there is no connection, or it is too large.

        `on_publish` may be called with the id before this returns.
        """
        session = self._session
        if not (session and session.accepted and not session.ended):
            return None
        if not (limits := session.limits).fits(topic, payload):
            return None
        sent = session.client.publish(
            topic, payload, min(qos, limits.max_qos), retain and limits.retain
        )
        session.loop.unsent += 1
        session.loop.count_message(qos)
        return None if sent.rc else sent.mid

    @property
    def unsent(self) -> int:
        """How many messages have been published since the link last kept up."""
        return session.loop.unsent if (session := self._session) else 0

    @contextmanager
    def confirming(self, on_publish: Callable[[int, str | None], None]) -> Iterator[None]:
        """Have `on_publish` called only within a block, since it doubles a message's cost."""
        self._confirmed.append(listener := Listener(on_publish=on_publish))
        self._set_on_publish()
        try:
            yield
        finally:
            self._confirmed.remove(listener)
            self._set_on_publish()

    def _set_on_publish(self) -> None:
        if session := self._session:
            session.client.on_publish = self._on_publish if self._confirmed else None

    def _on_publish(self, _client: Any, _data: Any, message: int, code: Any, _more: Any) -> None:
        refusal = str(code) if code.is_failure else None
        _tell(self._confirmed[:], lambda listener: listener.on_publish(message, refusal))

    def round_trip(self) -> bool:
        """Tell whether the broker answers, and so has read all that was sent before."""
        return bool((session := self._session) and session.round_trip())

    def set_subscribed(self, topic: str, wanted: bool) -> None:
        """Leave one of its topics, or take it up again. A new session starts with them all."""
        if (session := self._session) and self.connected.is_set():
            if wanted:
                session.subscribe({topic: self._topics[topic]})
            else:
                session.unsubscribe(topic)

    def _run(self) -> None:
        pause, unanswered = FIRST_RETRY_S, 0
        while not self._stop.requested:
            began, limits = time.monotonic(), self.limits
            session = self._run_session("5")
            connack = session and session.connack
            unanswered = unanswered + 1 if session and connack is None else 0
            # Some old brokers just hang up on MQTT 5; so does, once, any broker that is stopping.
            if unanswered > 1 or (connack and connack.value == UNSUPPORTED_PROTOCOL):
                session = self._run_session("3.1.1")
            if session and not session.accepted and self.limits != limits:
                continue  # it has said what it does not allow, so try without that
            lasted = session and session.accepted and time.monotonic() - began >= LASTING_S
            longest = MAX_RETRY_S if session else MAX_UNREACHABLE_S
            pause = FIRST_RETRY_S if lasted else min(2 * pause, longest)
            self._messages.drain()
            _tell(self._listeners, lambda listener: listener.on_disconnect())
            if unanswered != 1:
                self.tried.set()
            self._stop.wait(pause * random.uniform(0.5, 1))  # so that devices do not come at once
        self._messages.close()

    def _run_session(self, protocol: str) -> Session | None:
        """Connect, and return the session once it has ended; None if the broker was unreachable."""
        self.protocol = protocol
        will = self._will() if self._will else None
        session = self._session = Session(self._new_client(protocol, will), BrokerLimits())
        self._set_on_publish()
        session.leaves_will = bool(will and will.always and protocol == "5")
        longest = max(
            (each.max_message_bytes for each in self._listeners), default=MAX_MESSAGE_BYTES
        )
        last_topic, subscribed_at = None, -math.inf
        with closing(session):
            try:
                limit = PACKET_FACTOR * longest if protocol == "5" else None
                session.open(self._broker, limit, PROBE_AFTER_S, self._persistent)
            except (OSError, ValueError) as error:
                self.problem = explain_connect_error(self._broker.address, error)
                return None
            self.attempts += 1
            self._await_connack(session, protocol)
            if session.accepted and not self._stop.requested:
                self.limits = session.limits
                last_topic, subscribed_at = self._subscribe(session), time.monotonic()
                if not session.ended:
                    self.problem, self.opened_at = None, time.monotonic()
                    self.connected.set()
                    _tell(self._listeners, lambda listener: listener.on_connect())
                    self.tried.set()
                    self._wait_for_end(session)
            self.connected.clear()
        if not session.accepted:
            self.limits = self.limits.after_refusal(session.connack)
        if time.monotonic() - subscribed_at > HANG_UP_WITHIN_S:
            last_topic = None
        self._note_hang_up(last_topic)
        self.problem = session.explain_end(self._broker.address, last_topic)
        return session

    def _await_connack(self, session: Session, protocol: str) -> None:
        """Wait for a slow broker, unless a minimal connection shows that it has no MQTT 5.

        Some old brokers never answer a connection that has a will, login or properties. With a
        client certificate there is no such probe, as it could take the device's own place.
        """
        if (
            session.connack is None
            and protocol == "5"
            and not (session.ended or self._broker.cert_file)
        ):
            probe = Session(self._clients.new_client("", "5", login=False), BrokerLimits())
            with closing(probe), suppress(OSError):
                probe.open(self._broker, None, 2 * PROBE_AFTER_S)
            if probe.connack is not None and probe.connack.value == UNSUPPORTED_PROTOCOL:
                session.connack = session.connack or probe.connack
        session.wait(CONNACK_TIMEOUT_S, lambda: session.connack is not None)

    def _subscribe(self, session: Session) -> str | None:
        """Subscribe to the topics, and return the last one that the broker has seen.

        One at a time shows on which a broker hangs up, but thousands would take minutes.
        """
        denied, wanted, last = {}, [], None
        for topic, qos in self._topics.items():
            if not session.limits.wildcards and has_wildcard(topic):
                denied[topic] = f"the broker allows no wildcards, as in {topic}"
            elif time.monotonic() < self._skipped_until.get(topic, 0):
                denied[topic] = f"the broker hangs up on a subscription to {topic}"
            else:
                wanted.append((topic, qos))
        step = 1 if self._hang_ups or len(wanted) <= MANY_TOPICS else MANY_TOPICS
        for start in range(0, len(wanted), step):
            if session.ended:
                break
            topics = dict(wanted[start : start + step])
            for last, answer in zip(topics, session.subscribe(topics), strict=True):
                if answer is None:
                    session.end()
                    break
                if answer.is_failure:
                    denied[last] = f"the broker does not let this user subscribe to {last}"
        self.denied = denied
        return last

    def _wait_for_end(self, session: Session) -> None:
        """Wait until the session ends, or until a skipped subscription is to be tried again."""
        due = [until for until in self._skipped_until.values() if until > time.monotonic()]
        self.delay.measure_during(session, min(due, default=math.inf))

    def _note_hang_up(self, topic: str | None) -> None:
        """Leave out a subscription on which the broker keeps hanging up, so that alarms get out."""
        if topic is None:
            self._hang_ups.clear()
            return
        self._hang_ups[topic] += 1
        if self._hang_ups[topic] > HANG_UPS:
            self._skipped_until[topic] = time.monotonic() + SKIPPED_S

    def _new_client(self, protocol: str, will: Will | None) -> BufferedClient:
        client = self._clients.new_client(self._id, protocol, persistent=self._persistent)
        if will:
            qos, retain = min(1, self.limits.max_qos), will.retain and self.limits.retain
            client.will_set(will.topic, will.payload, qos, retain)
        client.receive = self._receive
        client.on_message = lambda _client, _data, message: self._receive(
            message._topic, bytes(message.payload), bool(message.retain), message.qos
        )
        return client

    def _receive(self, topic: bytes, payload: bytes, retained: bool, qos: int) -> None:
        if session := self._session:
            session.loop.count_message(qos)
        try:
            handle = partial(self._pass_on, topic.decode(), payload, retained)
        except UnicodeDecodeError:  # nobody can have asked for such a topic
            return
        if self._persistent:  # paho acknowledges a message when this returns
            handle()
        else:
            self._messages.put(handle, len(payload))

    def _pass_on(self, topic: str, payload: bytes, retained: bool) -> None:
        listeners = self._routes.find(topic)  # some brokers send what was not asked for
        _tell(listeners, lambda listener: listener.on_message(topic, payload, retained))


def _tell(listeners: Iterable[Listener], call: Callable[[Listener], None]) -> None:
    """Log any exception, which would end the network's thread and leave it looking connected."""
    for listener in listeners:
        try:
            call(listener)
        except Exception:
            log.exception("handling an MQTT event failed")
