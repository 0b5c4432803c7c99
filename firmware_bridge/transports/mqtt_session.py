"""Holds one MQTT session, from CONNECT to its end, within the limits that the broker announces."""

import socket
import ssl
import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import paho.mqtt.client as mqtt
from paho.mqtt.enums import CallbackAPIVersion, MQTTProtocolVersion
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties
from paho.mqtt.reasoncodes import ReasonCode

from judder.firmware_bridge.config import BrokerConfig
from judder.firmware_bridge.transports.credentials import make_tls_context, read_password
from judder.firmware_bridge.transports.mqtt_loop import BufferedClient, NetworkLoop

KEEPALIVE_S = 20  # unless the broker asks for another, which paho then uses
SESSION_EXPIRY_S = 30 * 86400  # for which the broker keeps a persistent session
PUBLISH_HEADER_BYTES = 10  # at most: its type, two lengths, a message id and no properties
PROTOCOLS = {"5": MQTTProtocolVersion.MQTTv5, "3.1.1": MQTTProtocolVersion.MQTTv311}
UNSUPPORTED_PROTOCOL, BAD_CLIENT_ID, BAD_PASSWORD, NOT_AUTHORISED = 132, 133, 134, 135
WITH_WILL, TAKEN_OVER, NO_RETAIN, NO_QOS = 4, 142, 154, 155


class BrokerLimits(NamedTuple):
    """What a broker allows. Under MQTT 3.1.1 it cannot say, and everything is assumed."""

    retain: bool = True
    max_qos: int = 2
    max_packet_bytes: int = 1 << 28
    wildcards: bool = True

    def announced(self, connack: Properties | None) -> "BrokerLimits":
        """Return these limits, with those that a CONNACK states in their place."""
        return BrokerLimits(
            bool(getattr(connack, "RetainAvailable", self.retain)),
            getattr(connack, "MaximumQoS", self.max_qos),
            getattr(connack, "MaximumPacketSize", self.max_packet_bytes),
            bool(getattr(connack, "WildcardSubscriptionAvailable", self.wildcards)),
        )

    def after_refusal(self, code: ReasonCode | None) -> "BrokerLimits":
        """Return these limits, less what the broker has just refused as unsupported."""
        if code is not None and code.value == NO_RETAIN:
            return self._replace(retain=False)
        return self._replace(max_qos=0) if code is not None and code.value == NO_QOS else self

    def fits(self, topic: str, payload: bytes | str) -> bool:
        size = len(payload.encode() if isinstance(payload, str) else payload)
        return PUBLISH_HEADER_BYTES + len(topic.encode()) + size <= self.max_packet_bytes


class ClientFactory:
    """Makes paho clients with a broker's transport, TLS and login, which it reads once."""

    def __init__(self, broker: BrokerConfig) -> None:
        self.broker = broker
        self._password, self._tls = read_password(broker), make_tls_context(broker)

    def new_client(
        self, client_id: str, protocol: str, login: bool = True, persistent: bool = False
    ) -> BufferedClient:
        client = BufferedClient(
            CallbackAPIVersion.VERSION2,
            client_id,
            clean_session=None if protocol == "5" else not persistent,
            protocol=PROTOCOLS[protocol],
            transport=self.broker.transport,
            reconnect_on_failure=False,
        )
        client.ws_set_options(self.broker.websocket_path)
        if login and self.broker.username:
            client.username_pw_set(self.broker.username, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        client.on_socket_open = _set_no_delay
        return client


class Session:
    """One paho client's only connection. Its methods wait for the broker's answers."""

    def __init__(self, client: BufferedClient, limits: BrokerLimits) -> None:
        self.client, self.limits, self.loop = client, limits, NetworkLoop(client)
        self.connack: ReasonCode | None = None
        self.farewell: ReasonCode | None = None  # the reason in the broker's DISCONNECT
        self.ended = False
        self.leaves_will = False  # whether a clean end is to send the will too; for MQTT 5
        self._subacks: dict[int | None, ReasonCode | None] = {}
        self._changed = threading.Condition()
        client.on_connect = self._on_connack
        client.on_subscribe = self._on_suback
        client.on_unsubscribe = lambda _client, _data, message, *_: self._on_suback(
            None, None, message, [None], None
        )
        client.on_disconnect = self._on_disconnect

    @property
    def accepted(self) -> bool:
        return self.connack is not None and not self.connack.is_failure

    def open(
        self,
        broker: BrokerConfig,
        max_bytes: int | None,
        timeout_s: float,
        persistent: bool = False,
    ) -> None:
        """Connect, and wait for the CONNACK. Raises if the broker cannot be reached.

        Only under MQTT 5 can the broker be asked not to send a packet of more than `max_bytes`.
        """
        properties = Properties(PacketTypes.CONNECT) if max_bytes else None  # type: ignore[no-untyped-call]
        if properties:
            properties.MaximumPacketSize = max_bytes
            if persistent:
                properties.SessionExpiryInterval = SESSION_EXPIRY_S
        # Under MQTT 3.1.1 the client itself was made persistent, and paho wants its default here.
        clean = False if properties and persistent else mqtt.MQTT_CLEAN_START_FIRST_ONLY
        self.client.connect(*broker.endpoint, KEEPALIVE_S, clean_start=clean, properties=properties)
        self.loop.start()
        self.wait(timeout_s, lambda: self.connack is not None)

    def subscribe(self, topics: Mapping[str, int]) -> list[ReasonCode | None]:
        """Subscribe to each topic at its QoS, in a packet of its own, as every broker allows.

        Return the broker's answers, with None where it gives none.
        """
        most = self.limits.max_qos
        asked = [self.client.subscribe(topic, min(qos, most))[1] for topic, qos in topics.items()]
        self.loop.hurry()
        self.wait(KEEPALIVE_S, lambda: all(message in self._subacks for message in asked))
        return [self._subacks.pop(message, None) for message in asked]

    def round_trip(self, timeout_s: float | None = KEEPALIVE_S) -> bool:
        """Ask the broker something harmless, and tell whether it answers."""
        return self.unsubscribe("judder/none", timeout_s)

    def unsubscribe(self, topic: str, timeout_s: float | None = KEEPALIVE_S) -> bool:
        """Leave one topic, and tell whether the broker has answered."""
        _, message = self.client.unsubscribe(topic)
        self.wait(timeout_s, lambda: message in self._subacks)
        return self._subacks.pop(message, self) is not self

    def wait(self, timeout_s: float | None, until: Callable[[], bool] = lambda: False) -> None:
        """Wait for a condition, or for the session's end."""
        with self._changed:
            self._changed.wait_for(lambda: self.ended or until(), timeout_s)

    def end(self) -> None:
        """End every wait. Any thread may call it."""
        with self._changed:
            self.ended = True
            self._changed.notify_all()

    def close(self) -> None:
        reason = ReasonCode(PacketTypes.DISCONNECT, identifier=WITH_WILL)
        self.client.disconnect(reason if self.leaves_will else None)
        self.loop.close()
        # This breaks the cycle with the client, whose sockets then close at once.
        self.client.on_connect = self.client.on_disconnect = self.client.receive = None
        self.client.on_subscribe = self.client.on_unsubscribe = self.client.on_message = None

    def explain_end(self, address: str, last_topic: str | None) -> str:
        """Say why it ended. `last_topic` is that of a SUBSCRIBE just before the end."""
        broker, answer = f"the broker at {address}", self.connack
        if answer is None:
            return f'{broker} hung up; check "port", "tls", "transport" and "cert_file"'
        if answer.value in (BAD_PASSWORD, NOT_AUTHORISED):
            return f'{broker} refused the login; check "username", the password and "client_id"'
        if answer.value == BAD_CLIENT_ID:
            return f'{broker} refused the client id; set "client_id" to one that it allows'
        if answer.is_failure:
            return f"{broker} refused the connection: {answer}; its log may say more"
        if self.farewell is not None and self.farewell.value == TAKEN_OVER:
            return f'another client took this session at {address}; give each its own "client_id"'
        why = "" if self.farewell is None else f": {self.farewell}"
        if last_topic:
            return (
                f"{broker} hung up on a subscription to {last_topic}{why}; check its access rules"
            )
        return f"the connection to {broker} was lost{why}"

    def _on_connack(self, _client: Any, _data: Any, _flags: Any, code: Any, more: Any) -> None:
        with self._changed:
            self.limits = self.limits.announced(more)
            self.connack = code
            self._changed.notify_all()

    def _on_suback(self, _client: Any, _data: Any, message: int, codes: Any, _more: Any) -> None:
        with self._changed:
            self._subacks[message] = codes[0] if codes else None
            self._changed.notify_all()

    def _on_disconnect(self, _client: Any, _data: Any, flags: Any, code: Any, _more: Any) -> None:
        if flags.is_disconnect_packet_from_server and code.is_failure:
            self.farewell = code
        self.end()


def _set_no_delay(_client: mqtt.Client, _data: Any, sock: Any) -> None:
    """Turn off Nagle's algorithm, or an alarm waits some 40 ms behind the score before it."""
    os_socket = socket.socket(fileno=sock.fileno())  # a WebSocket has no `setsockopt`
    try:
        os_socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    finally:
        os_socket.detach()


def explain_connect_error(address: str, error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        cause = error.verify_message.rstrip(".")
        return f'the certificate of {address} is not trusted: {cause}; check "ca_file" and "host"'
    if isinstance(error, ssl.SSLError):
        keys = '"port", "tls", "alpn" and "cert_file"'
        return f"TLS with {address} failed: {error.reason}; check {keys}"
    if isinstance(error, mqtt.WebsocketConnectionError):
        return f'{address} opens no WebSocket for MQTT; check "port", "tls" and "websocket_path"'
    cause = getattr(error, "strerror", None) or str(error)
    return f'the broker at {address} cannot be reached: {cause}; check "host" and "port"'
