"""Reads and writes one MQTT client's socket, at a low cost for each of many small messages."""

import select
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress

import paho.mqtt.client as mqtt
from paho.mqtt.enums import MQTTErrorCode

READ_BYTES, WRITE_BYTES = 1 << 16, 1 << 14
RETAIN = 1  # the only flag that a PUBLISH of QoS 0 may have
KEEPALIVE_CHECK_S = 1.0
# Waking up costs more than a small message does. So while more than BUSY_HZ pass at QoS 0, the
# socket is served only every GATHER_S. Anything that awaits an answer ends that for HURRY_S.
BUSY_HZ, GATHER_S, HURRY_S, COUNTING_S = 500, 0.008, 0.05, 0.25


class BufferedClient(mqtt.Client):
    """Reads and writes many packets at once, where paho makes system calls for each."""

    _input, _position, _output = b"", 0, b""
    receive: Callable[[bytes, bytes, bool, int], None] | None = None  # topic, payload, retain, QoS

    def loop_read(self, max_packets: int = 1) -> MQTTErrorCode:
        """Have paho read a packet, and then take the plain messages that came with it."""
        if not (code := super().loop_read(max_packets)) and not self._in_packet["command"]:
            self._take_plain_messages()
        return code

    def _take_plain_messages(self) -> None:
        """Take whole messages of QoS 0 with no properties, without paho's objects for each."""
        data, no_properties = self._input, b"\0" * (self.protocol == mqtt.MQTTv5)
        while self.receive and len(header := data[self._position : self._position + 3]) == 3:
            kind, low, high = header
            is_long = low >= 128  # the length then takes a second byte, or even more
            start = self._position + 2 + is_long
            end = start + (low - 128 + 128 * high if is_long else low)
            topic_end = start + 2 + int.from_bytes(data[start : start + 2], "big")
            if kind & ~RETAIN != mqtt.PUBLISH or (is_long and high >= 128) or end > len(data):
                return
            if not data.startswith(no_properties, topic_end, end):
                return
            self._position, payload = end, data[topic_end + len(no_properties) : end]
            self.receive(data[start + 2 : topic_end], payload, bool(kind & RETAIN), 0)

    @property
    def has_input(self) -> bool:
        """Whether bytes wait that a poll of the socket would not show, here or in TLS."""
        return self._position < len(self._input) or bool(getattr(self.socket(), "pending", int)())

    @property
    def is_behind(self) -> bool:
        """Whether the last read was so large that more may wait."""
        return len(self._input) > READ_BYTES // 8

    def _sock_recv(self, bufsize: int) -> bytes:
        if self._position >= len(self._input):
            self._input, self._position = super()._sock_recv(max(bufsize, READ_BYTES)), 0
        data = self._input[self._position : self._position + bufsize]
        self._position += len(data)
        return data

    def _sock_send(self, buf: bytes | bytearray) -> int:
        """Hold a message back while more follow. The last is sent, so paho knows if any waits."""
        is_message = buf[0] & 0xF0 == mqtt.PUBLISH
        if is_message and self.want_write() and len(self._output) + len(buf) <= WRITE_BYTES:
            self._output += buf
            return len(buf)
        while self._output:  # a full socket raises, and paho then offers `buf` again
            self._output = self._output[super()._sock_send(self._output) :]
        while not (sent := super()._sock_send(buf)):
            pass  # a WebSocket has sent a part, for which paho would drop the rest
        return sent


class NetworkLoop:
    """Serves a client on a thread of its own, from its CONNECT until its socket is closed."""

    def __init__(self, client: BufferedClient) -> None:
        self._client = client
        self._thread = threading.Thread(target=self._run, name="network", daemon=True)
        self._woken, self._waker = socket.socketpair()
        self._waker.setblocking(False)
        self._is_busy = self._is_gathering = False
        self._messages, self._counted_at, self._hurried_at = 0, time.monotonic(), 0.0
        self.unsent = 0  # the messages that were published since all had last been written
        client.on_socket_register_write = lambda *_: None if self._is_gathering else self._wake()

    def start(self) -> None:
        self._thread.start()

    def close(self) -> None:
        """Wait for the end. Disconnect the client first."""
        if self._thread.is_alive():
            self._thread.join()
        self._client.on_socket_register_write = None
        self._woken.close()
        self._waker.close()

    def count_message(self, qos: int) -> None:
        """Count a message that has come or has been published."""
        self._messages += 1
        if qos:
            self.hurry()

    def hurry(self) -> None:
        self._hurried_at = time.monotonic()
        if self._is_gathering:
            self._wake()

    def _wake(self) -> None:
        with suppress(OSError):  # it is awake already, or has ended
            self._waker.send(b"\0")

    def _run(self) -> None:
        client = self._client
        while link := client.socket():
            if not client.is_behind:
                self._gather_if_busy()
            can_read = client.has_input or self._wait(link.fileno(), KEEPALIVE_CHECK_S)
            while can_read and client.socket():
                if client.loop_read():
                    return
                can_read = client.has_input and not (client.want_write() and self._is_hurried)
            if (client.want_write() and client.loop_write()) or client.loop_misc():
                return
            self.unsent *= client.want_write()

    @property
    def _is_hurried(self) -> bool:
        return time.monotonic() < self._hurried_at + HURRY_S

    def _gather_if_busy(self) -> None:
        if (elapsed_s := time.monotonic() - self._counted_at) > COUNTING_S:
            self._is_busy = self._messages > BUSY_HZ * elapsed_s
            self._messages, self._counted_at = 0, self._counted_at + elapsed_s
        self._is_gathering = self._is_busy
        if self._is_gathering and not self._is_hurried:
            self._wait(None, GATHER_S)
        self._is_gathering = False

    def _wait(self, link: int | None, timeout_s: float) -> bool:
        """Sleep until it is woken or the socket is ready, and tell whether there is input."""
        poll = select.poll()
        poll.register(self._woken, select.POLLIN)
        if link is not None:
            poll.register(link, select.POLLIN | select.POLLOUT * self._client.want_write())
        events = dict(poll.poll(1000 * timeout_s))
        if events.pop(self._woken.fileno(), 0):
            self._woken.recv(4096)
        return any(event & ~select.POLLOUT for event in events.values())
