"""Empties all the busy serial ports in one loop, while their readers wait for many bytes."""

import ctypes
import threading
import time
from dataclasses import dataclass, field

TTY_BYTES = 4095  # the most that Linux holds for a reader; a USB adapter then has to stop
LONGEST_ROUND_S, SHORTEST_ROUND_S = 0.05, 0.002
PORTS_A_HANDOVER = 48
LEAST_ROUNDS, MOST_EMPTY_ROUNDS = 5, 3  # for fewer bytes, an alarm may be waiting

# Unlike `os.read`, this keeps Python's lock. The read never blocks, and to get the lock back from a
# thread that computes would take many times as long.
_read = ctypes.PyDLL(None).read
_read.argtypes, _read.restype = (ctypes.c_int, ctypes.c_char_p, ctypes.c_size_t), ctypes.c_ssize_t


@dataclass(eq=False)
class _Request:
    """What one reader waits for. `done` is held until the collector hands the bytes over."""

    port: int
    missing: int
    round_s: float
    deadline: float
    empty_rounds: int = 0
    data: bytearray = field(default_factory=bytearray)
    done: threading.Lock = field(default_factory=threading.Lock)


class SerialCollector:
    """Reads every waiting port once a round, which costs one wake-up however many there are.

    It only moves bytes. Whatever can be slow or can block stays on each port's own thread.
    """

    def __init__(self) -> None:
        self._requests: list[_Request] = []  # replaced and never changed, so a round needs no lock
        self._round_s = LONGEST_ROUND_S
        self._changed = threading.Condition()
        self._thread: threading.Thread | None = None

    def collect(self, port: int, count: int, bytes_per_s: float, deadline: float) -> bytes:
        """Return up to about `count` bytes, leaving the last few for the caller to wait for.

        It returns sooner at the deadline, or if the bytes stop.
        """
        # A round lets the port's buffer fill by half, and the other half is for a late round.
        round_s = min(TTY_BYTES / 2 / bytes_per_s, LONGEST_ROUND_S)
        if count < LEAST_ROUNDS * round_s * bytes_per_s or round_s < SHORTEST_ROUND_S:
            return b""
        request = _Request(port, count - round(2 * round_s * bytes_per_s), round_s, deadline)
        request.done.acquire()
        with self._changed:
            self._set_requests([*self._requests, request])
            self._changed.notify()
            if not self._thread:
                self._thread = threading.Thread(target=self._run, name="collector", daemon=True)
                self._thread.start()
        request.done.acquire()
        return bytes(request.data)

    def _run(self) -> None:
        """Read in rounds. After a sleep every step is slow, so a round takes as few as it can."""
        began, buffer = 0.0, ctypes.create_string_buffer(TTY_BYTES)
        while True:
            if not self._requests:
                with self._changed:
                    self._changed.wait_for(lambda: self._requests)
                began = time.monotonic()
            time.sleep(max(began + self._round_s - time.monotonic(), 0))
            began, ended = time.monotonic(), []
            for request in self._requests:
                if not _read_more(request, buffer) or began >= request.deadline:
                    ended.append(request)
            if ended:
                self._hand_over(ended)

    def _hand_over(self, ended: list[_Request]) -> None:
        """Wake the first few readers. Many would fight for Python's lock, so the others wait."""
        due = ended[: 1 + len(self._requests) // PORTS_A_HANDOVER]
        with self._changed:
            self._set_requests([request for request in self._requests if request not in due])
        for request in due:
            request.done.release()

    def _set_requests(self, requests: list[_Request]) -> None:
        self._round_s = min((request.round_s for request in requests), default=LONGEST_ROUND_S)
        self._requests = requests


def _read_more(request: _Request, buffer: "ctypes.Array[ctypes.c_char]") -> bool:
    """Read what has come, and tell whether the reader can go on waiting."""
    request.empty_rounds += 1  # the reader's own next read meets any error again
    while (count := _read(request.port, buffer, TTY_BYTES)) > 0:
        request.data += memoryview(buffer)[:count]
        request.missing, request.empty_rounds = request.missing - count, 0
        if count < TTY_BYTES or request.missing <= 0:
            break
    return request.missing > 0 and request.empty_rounds < MOST_EMPTY_ROUNDS


COLLECTOR = SerialCollector()
