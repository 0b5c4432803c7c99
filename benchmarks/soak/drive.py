"""Simulates a Modbus drive that misbehaves on request, over RTU on a pty or over TCP."""

import os
import random
import select
import socket
import struct
import threading
import time
import tty
from collections import deque
from contextlib import suppress

from pymodbus.framer import FramerRTU  # type: ignore[attr-defined, unused-ignore]

from benchmarks.mosquitto import HOST

FAULTS = ("late", "silent", "echo", "noise", "other unit", "hang up")
HOLDING, RTU_REQUEST_BYTES, TCP_REQUEST_BYTES = 3, 8, 12


def value_of(register: int) -> int:
    """Return the value that a register always holds, which no other register does."""
    return 7 * register


class Drive:
    """Device 1, which applies one of `faults` to each read of its holding registers.

    A late reply comes up to two time-outs after the first has passed. `settings` are the keys with
    which a source reaches the drive.
    """

    def __init__(self, tcp: bool, timeout_s: float, seed: int = 0) -> None:
        self.faults: deque[str] = deque()
        self._timeout_s, self._random, self._tcp = timeout_s, random.Random(seed), tcp
        self._stopped = threading.Event()
        self.settings: dict[str, str | int]
        if tcp:
            self._server = socket.create_server((HOST, 0))
            self.settings = {"host": HOST, "port": self._server.getsockname()[1]}
        else:
            self._ends = os.openpty()
            tty.setraw(self._ends[1])
            self.settings = {"port": os.ttyname(self._ends[1]), "baud": 115200}
        self._thread = threading.Thread(target=self._accept if tcp else self._serve_line)
        self._thread.start()

    def close(self) -> None:
        self._stopped.set()
        self._thread.join()
        for descriptor in (self._server.detach(),) if self._tcp else self._ends:
            os.close(descriptor)

    def _accept(self) -> None:
        while self._is_readable(self._server.fileno()):
            with self._server.accept()[0] as peer, suppress(ConnectionError):
                peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._serve(peer.fileno(), TCP_REQUEST_BYTES)

    def _serve_line(self) -> None:
        self._serve(self._ends[0], RTU_REQUEST_BYTES)

    def _is_readable(self, descriptor: int) -> bool:
        """Wait for input, and return False if the drive is closed first."""
        while not self._stopped.is_set():
            if select.select([descriptor], [], [], 0.05)[0]:
                return True
        return False

    def _serve(self, line: int, request_bytes: int) -> None:
        while self._is_readable(line) and (request := os.read(line, request_bytes)):
            function, first, count = struct.unpack_from(">BHH", request, 7 if self._tcp else 1)
            values = [value_of(register) for register in range(first, first + count)]
            body = struct.pack(f">BB{count}H", function, 2 * count, *values)
            fault = self.faults.popleft() if self.faults and function == HOLDING else None
            if function != HOLDING:
                body = bytes([function | 0x80, 1])  # it has no other table
            before = b""
            if fault == "late":
                time.sleep(self._timeout_s * self._random.uniform(1, 3))
            elif fault == "echo":
                before = request
            elif fault == "noise":
                before = b"\0" + self._random.randbytes(self._random.randrange(6))
            elif fault == "other unit":
                before = self._frame(request, 2, body[:2] + b"\xee" * 2 * count)
            if fault != "silent":
                os.write(line, before + self._frame(request, 1, body))
            if fault == "hang up" and self._tcp:
                return

    def _frame(self, request: bytes, unit: int, body: bytes) -> bytes:
        frame = bytes([unit]) + body
        if self._tcp:
            return request[:4] + struct.pack(">H", len(frame)) + frame
        return frame + FramerRTU.compute_CRC(frame).to_bytes(2, "big")
