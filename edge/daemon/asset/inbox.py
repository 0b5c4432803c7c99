"""Holds all that waits for an asset: each measuring point's samples, and tasks."""

import itertools
import math
import threading
import time
from collections import deque
from collections.abc import Callable, Mapping

from judder.edge.daemon.asset.sample_queue import SampleQueue
from judder.edge.daemon.batch import SampleBatch
from judder.edge.daemon.points import Channels
from judder.firmware_bridge.block import Block
from judder.firmware_bridge.config import SourceSettings

Task = Callable[[], None]


class Inbox:
    """Hands out the batches that are due, the oldest first. No point waits for another.

    `on_due` is called once there is something to `take`, and then not again before `listen`.
    """

    def __init__(
        self, sources: Mapping[str, SourceSettings], on_due: Callable[[], None] = lambda: None
    ) -> None:
        self._sources, self._on_due, self.queues = sources, on_due, list[SampleQueue]()
        self._condition, self._order = threading.Condition(threading.Lock()), itertools.count()
        self._tasks: deque[tuple[int, Task]] = deque()
        self._last_taken: SampleQueue | None = None
        self._judged_due_at = math.inf  # of the batch that is being judged
        self._closed = self.is_listening = False

    def add_point(self, inputs: Channels, capacity: int, backpressure: bool) -> SampleQueue:
        queue = SampleQueue(
            self._sources,
            inputs,
            capacity,
            backpressure,
            self._condition,
            self._order,
            self._announce,
        )
        self.queues.append(queue)
        return queue

    @property
    def overloads(self) -> int:
        return sum(queue.overloads for queue in self.queues)

    @property
    def dropped(self) -> int:
        return sum(queue.dropped for queue in self.queues)

    @property
    def waiting_s(self) -> float:
        """How long its oldest samples have waited, beyond the time that a slow batch is given."""
        with self._condition:
            oldest = min(self._judged_due_at, *[queue.due_at for queue in self.queues])
        return max(time.monotonic() - oldest, 0)

    def samples_wanted(self, source: str) -> int:
        """Return how many more samples a reader may gather before it delivers them."""
        return min((q.samples_wanted for q in self.queues if source in q.inputs), default=0)

    def put(self, block: Block) -> None:
        for queue in self.queues:
            if block.source in queue.inputs:
                queue.put(block)

    def release_if_waiting(self) -> None:
        for queue in self.queues:
            queue.release_if_waiting()

    def call(self, task: Task) -> bool:
        """Have `task` run after what waits now, unless the inbox is closed."""
        with self._condition:
            if self._closed:
                return False
            self._tasks.append((next(self._order), task))
            for queue in self.queues:
                queue.end_batch()
            self._announce()
            return True

    def close(self) -> None:
        with self._condition:
            self._closed = True
            for queue in self.queues:
                queue.is_closed = True
            self._condition.notify_all()
            self._announce()

    def listen(self) -> None:
        """Have `on_due` called for the next work, which may be at once."""
        with self._condition:
            self.is_listening, self._judged_due_at = True, math.inf
            if self._tasks or self._closed or any(queue.is_due for queue in self.queues):
                self._announce()

    def _announce(self) -> None:
        if self.is_listening:
            self.is_listening = False
            self._on_due()

    def take(self) -> SampleBatch | Task | None:
        """Return the work that `on_due` has announced; None if it is closed and empty."""
        if self._last_taken:
            self._last_taken.gather_replay()
        with self._condition:
            takes_all = self._tasks or self._closed
            due = ((q.oldest, n) for n, q in enumerate(self.queues) if takes_all or q.is_due)
            order, number = min(due, default=(math.inf, 0))
            if self._tasks and self._tasks[0][0] < order:
                return self._tasks.popleft()[1]
            queue = self._last_taken = self.queues[number]
            if not (pending := queue.pop()):
                return None
            self._judged_due_at = pending.due_at
        return queue.to_batch(pending, number)
