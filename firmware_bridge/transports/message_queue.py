"""Takes the decoding of messages off the network's thread, which also has alarms to send."""

import threading
from collections import deque
from collections.abc import Callable

MOST_BYTES, OVERHEAD_BYTES = 16 << 20, 400
AT_ONCE = 64


class MessageQueue:
    """Handles messages in their order on a thread of its own. While it is full, `put` waits."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[Callable[[], None], int]] = deque()
        self._changed, self._bytes = threading.Condition(threading.Lock()), 0
        self._thread: threading.Thread | None = None
        self._closed = False
        self.count = 0  # of all that were put

    def put(self, handle: Callable[[], None], size: int) -> None:
        with self._changed:
            if not self._thread:
                self._thread = threading.Thread(target=self._run, name="messages", daemon=True)
                self._thread.start()
            while self._bytes >= MOST_BYTES and not self._closed:
                self._changed.wait()
            self._waiting.append((handle, size + OVERHEAD_BYTES))
            self._bytes, self.count = self._bytes + size + OVERHEAD_BYTES, self.count + 1
            self._changed.notify_all()

    def drain(self) -> None:
        """Wait until every message so far has been handled."""
        with self._changed:
            self._changed.wait_for(lambda: not self._bytes or self._closed)

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()

    def _run(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._closed)
                if not self._waiting:
                    return
                handles = [self._waiting.popleft() for _ in range(min(len(self._waiting), AT_ONCE))]
            for handle, _ in handles:
                handle()
            with self._changed:
                self._bytes -= sum(size for _, size in handles)
                self._changed.notify_all()
