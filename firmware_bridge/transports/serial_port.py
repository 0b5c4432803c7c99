"""Reads one serial port for all the sources on it, and reopens it after it is unplugged."""

import errno
import logging
import os
import re
import select
import termios
import threading
import time
from contextlib import suppress
from pathlib import Path

import serial

from judder.firmware_bridge.block import MAX_BATCH_DELAY_S
from judder.firmware_bridge.config import SerialSource
from judder.firmware_bridge.health.source_monitor import DecodingMonitor
from judder.firmware_bridge.transports.serial_collector import COLLECTOR, TTY_BYTES
from judder.firmware_bridge.transports.stop_event import StopEvent

log = logging.getLogger(__name__)
RETRY_S = 0.25
STREAM_PAUSE_S = 0.06  # after this long with no bytes, those that wait are delivered
PATH_CHECK_S = 1.0  # how often a quiet port is checked against its path
MIDWAY_MS = 20  # text that comes this soon after opening may start in the middle of a line
READ_BYTES = 256 << 10
FRAME = re.compile(rb"[^\0]+\0?|\0")
# After this many reads in a row with no pause between them, sleep to let bytes accumulate.
MAX_RAPID_READS, PAUSE_S, ACCUMULATE_S = 16, 0.002, 0.008


def explain_open_error(path: str, error: Exception) -> str:
    """Return a message that says why a port would not open, and what to do about it."""
    code = getattr(error, "errno", None)
    if code == errno.ENOENT:
        return f"{path} does not exist; check the cable, and look in /dev/serial/by-id/"
    if code == errno.EACCES:
        try:
            group = Path(path).group()
        except (OSError, KeyError):
            group = "dialout"
        return f"no permission to open {path}; add this user to the group {group} and log in again"
    if code in (errno.EAGAIN, errno.EBUSY):
        return f"{path} is in use by another program; stop it, or close its serial monitor"
    return f"{path} cannot be opened as a serial port: {error}"


def _open_port(config: SerialSource) -> serial.Serial:
    """Open a port. DTR and RTS stay as they are at a close, so that reopening resets no board."""
    port = serial.Serial(None, config.baud, exclusive=True)
    port.port, port.dtr, port.rts = config.port, config.dtr, config.dtr
    port.open()
    try:
        settings = termios.tcgetattr(port.fileno())
        settings[2] &= ~termios.HUPCL
        termios.tcsetattr(port.fileno(), termios.TCSANOW, settings)
    except termios.error:
        port.close()
        raise
    return port


class SerialReader:
    """Reads one serial port on a thread of its own, and feeds each source's decoder."""

    def __init__(self, config: SerialSource) -> None:
        self._config = config
        self._monitors: list[DecodingMonitor] = []
        self._stop = StopEvent()
        self._thread = threading.Thread(target=self._run, name="serial", daemon=True)
        self._rapid_reads, self._behind, self._arrived = 0, False, 0.0
        self.tried = threading.Event()

    def add(self, monitor: DecodingMonitor) -> None:
        self._monitors.append(monitor)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stop.request()
        if self._thread.is_alive():
            self._thread.join()

    def _run(self) -> None:
        path = self._config.port
        while not self._stop.requested:
            try:
                port = _open_port(self._config)
            except (OSError, ValueError, termios.error) as error:
                self._mark_down(explain_open_error(path, error), unplugged=False)
            else:
                try:
                    self._read_until_stopped(port.fileno())
                except OSError:
                    self._mark_down(f"{path} has gone", unplugged=True)
                except Exception:
                    log.exception("reading %s failed", path)
                    self._mark_down(f"reading {path} failed; see the log", unplugged=True)
                finally:
                    port.close()
            self.tried.set()
            self._stop.wait(RETRY_S)

    def _mark_down(self, why: str, unplugged: bool) -> None:
        for monitor in self._monitors:
            monitor.mark_down(why, unplugged)

    def _read_until_stopped(self, port: int) -> None:
        ready = select.poll()
        ready.register(port, select.POLLIN)
        ready.register(self._stop, select.POLLIN)
        midway = self._config.format != "frames" and bool(ready.poll(MIDWAY_MS))
        for monitor in self._monitors:
            monitor.decoder.on_reopen(midway)
            monitor.mark_up()
        self.tried.set()
        while not self._stop.requested:
            if data := self._read_next(port, ready, PATH_CHECK_S):
                self._decode_and_deliver(self._read_rest_of_window(data, port, ready))
            elif not os.path.samestat(os.fstat(port), Path(self._config.port).stat()):
                raise OSError("the path leads to another device now")

    def _read_next(self, port: int, ready: "select.poll", timeout_s: float) -> bytes:
        """Return the next bytes from the port; none at a time-out or a stop."""
        if self._rapid_reads > MAX_RAPID_READS and not self._behind:
            time.sleep(ACCUMULATE_S)
        idle_since = time.monotonic()
        if not ready.poll(1000 * timeout_s) or self._stop.requested:
            self._rapid_reads = 0
            return b""
        self._arrived, data = time.monotonic(), _read_available(port)
        self._rapid_reads = self._rapid_reads + 1 if self._arrived - idle_since < PAUSE_S else 0
        self._behind = len(data) >= 2 * TTY_BYTES
        return data

    def _read_rest_of_window(self, data: bytes, port: int, ready: "select.poll") -> bytes:
        """Extend `data` until it can hold the samples that are needed, or has waited too long.

        After a sleep the processor's caches are cold, so parsing costs nearly as much for one frame
        as for many.
        """
        wanted = min(monitor.bytes_needed() for monitor in self._monitors)
        patience_s = min(monitor.config.silence_timeout for monitor in self._monitors) / 4
        deadline = self._arrived + min(MAX_BATCH_DELAY_S, patience_s)
        bytes_per_s = 0 if self._behind else sum(each.bytes_per_s for each in self._monitors)
        if bytes_per_s and (
            more := COLLECTOR.collect(port, wanted - len(data), bytes_per_s, deadline)
        ):
            data, self._arrived = data + more, time.monotonic()
        with suppress(OSError):  # as in `_read_available`
            while len(data) < wanted and (left_s := deadline - time.monotonic()) > 0:
                if not (more := self._read_next(port, ready, min(left_s, STREAM_PAUSE_S))):
                    break
                data += more
        return data

    def _decode_and_deliver(self, data: bytes) -> None:
        """Decode and deliver. Time spent waiting for the pipeline does not count as silence."""
        for monitor in self._monitors:
            monitor.pause_clock(self._arrived)
            monitor.received_bytes += len(data)
            monitor.note_input(data)
        try:
            # Streams that share the port are delivered in the order that they were sent.
            shared = len(self._monitors) > 1 and self._config.format == "frames"
            for piece in FRAME.findall(data) if shared else [data]:
                for monitor in self._monitors:
                    monitor.take(monitor.decoder.feed(piece))
        finally:
            for monitor in self._monitors:
                monitor.resume_clock()


def _read_available(port: int) -> bytes:
    """Read all the waiting bytes, so that a reader that is behind parses many at once."""
    parts = [os.read(port, TTY_BYTES)]
    if not parts[0]:
        raise OSError("the device has hung up")
    # The next read meets any error again, after these bytes have been delivered.
    with suppress(OSError):
        while len(parts[-1]) >= TTY_BYTES // 2 and len(parts) < READ_BYTES // TTY_BYTES:
            parts.append(os.read(port, TTY_BYTES))
    return b"".join(parts)
