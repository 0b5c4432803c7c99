"""Queues a measuring point's blocks of samples between the sources' threads and the workers."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from judder.common.arrays import Array
from judder.edge.daemon.asset.held_values import HeldValues
from judder.edge.daemon.batch import SampleBatch
from judder.edge.daemon.points import Channels
from judder.firmware_bridge.block import BLOCK_OVERHEAD_BYTES, MAX_BATCH_DELAY_S, Block
from judder.firmware_bridge.config import SourceSettings

BATCH_S, MIN_BATCH_ROWS = 2.0, 256  # the most stream time, or rows, in one batch
# When a replay has run BATCH_S ahead of REPLAY_SPEEDUP times real time, its blocks are left to
# accumulate, since a batch of windows costs a fraction of as many single ones.
REPLAY_SPEEDUP, GATHER_S = 10, 0.003
PAUSE_S = 0.2  # after this long with no more samples, those that wait are judged
LATE_S = 0.1  # a batch that has been due for this long shows that the device is busy
HELD_S = 0.1  # the longest that a reader gathers samples which take held values


@dataclass
class PendingBatch:
    """Consecutive blocks with the same held values, which will be taken as one batch."""

    order: int  # among all that waits in the inbox
    first: int
    broken: bool
    held: Mapping[str, float]
    untrusted: frozenset[str]
    ended: float | None = None  # the time of its last sample, if its source has time stamps
    parts: list[Array] = field(default_factory=list)
    size: int = 0
    nbytes: int = 0
    due_at: float = 0.0  # from when it counts as waiting, on the monotonic clock


class SampleQueue:
    """A bounded queue that joins blocks into batches, with the slower sources' latest values.

    The first of `inputs` is the pacing source. Beyond `capacity` bytes, `put` blocks if
    `backpressure` is set, and otherwise drops the block. The last three are the inbox's.
    """

    def __init__(
        self,
        sources: Mapping[str, SourceSettings],
        inputs: Channels,
        capacity: int,
        backpressure: bool,
        condition: threading.Condition,
        order: Iterator[int],
        on_due: Callable[[], None],
    ) -> None:
        self._sources, self._capacity, self._backpressure = sources, capacity, backpressure
        self._condition, self._order, self._pacing = condition, order, next(iter(inputs))
        pacing, self._on_due = sources[self._pacing], on_due
        rate_hz, self._streams = pacing.rate, not pacing.burst_every
        self._max_batch = max(MIN_BATCH_ROWS, int(BATCH_S * (rate_hz or 0)))
        self._rate_hz, self._lead_s, self._taken_at = rate_hz or math.inf, 0.0, 0.0
        self._queue: deque[PendingBatch] = deque()
        self._open_batch: PendingBatch | None = None  # the batch that the next block may join
        self._size = self._nbytes = 0  # of all that waits
        self._samples_needed, self.patience_s = 1, 0.0
        self._released = 0  # the position up to which samples no longer wait for others
        self._read_ends: tuple[int, ...] = ()  # the positions up to which a reader may gather
        self._first_at = self._put_at = 0.0  # when the oldest and the newest waiting samples came
        self.is_closed, self._broken = False, True
        self._faulty: frozenset[str] = frozenset()
        self.position = 0  # the index of the next sample in the pacing stream
        self.overloads = self.dropped = 0
        self.inputs: Channels = {}
        self.set_inputs(inputs)

    def set_inputs(self, inputs: Channels) -> None:
        """Read these channels from now on. The held ones are unknown until their next values."""
        if inputs == self.inputs:
            return
        with self._condition:
            held = {name: names for name, names in inputs.items() if name != self._pacing}
            remember = bool(getattr(self._sources[self._pacing], "time_field", None))
            self._held, self._open_batch = HeldValues(self._sources, held, remember), None
            self._awaiting_value, self.inputs = frozenset(self._held.latest), inputs
            self._columns = {
                name: list(map(self._sources[name].channels.index, names))
                for name, names in inputs.items()
                if names != self._sources[name].channels
            }

    @property
    def quiet_s(self) -> float:
        """The seconds since its last samples came."""
        return time.monotonic() - self._put_at

    @property
    def samples_wanted(self) -> int:
        """How many more samples a reader may gather before it delivers them.

        A batch that is late lets it gather for half as long again, since waking for each frame
        would make a busy device busier. Samples take the held values of their delivery, so with
        those they wait briefly at most.
        """
        wanted = next((end - self.position for end in self._read_ends if end > self.position), 0)
        if not wanted and (late_s := self._late_s()) > LATE_S:
            wanted = int(min(late_s * self._rate_hz, self._max_batch) / 2)
        brief = HELD_S * self._rate_hz
        if not self._held.latest:
            return wanted
        return min(wanted, round(brief)) if self._samples_needed > 4 * brief else 0

    def _late_s(self) -> float:
        """Return how much longer its oldest samples have waited than a batch takes to fill."""
        with self._condition:
            return time.monotonic() - self.due_at - self._samples_needed / self._rate_hz

    def release_if_waiting(self) -> None:
        """Wake the asset for samples that wait for others which do not come, or come too slowly."""
        if not self._size:
            return
        with self._condition:
            now = time.monotonic() - self.patience_s
            if self._size and (
                now - self._put_at > PAUSE_S or now - self._first_at > MAX_BATCH_DELAY_S
            ):
                self._released = self.position
                self._on_due()

    @property
    def trusted_values(self) -> dict[str, float]:
        """The slower sources' latest values, with NaN for those that cannot be trusted."""
        return self._held.latest | dict.fromkeys(self._awaiting_value, math.nan)

    def put(self, block: Block) -> None:
        """Queue a block of the pacing source, or hold the last values of a slower source's."""
        with self._condition:
            if columns := self._columns.get(block.source):
                block = block._replace(samples=block.samples[:, columns])
            if block.source == self._pacing:
                for part, held in self._with_held_values(block):
                    self._append(part, held)
            elif len(block.samples) and (names := self.inputs.get(block.source)):
                self._held.put(block, self._streams * self.position / self._rate_hz)
                self._awaiting_value = self._awaiting_value.difference(
                    names
                ) | self._faulty.intersection(names)
                self._open_batch = None

    def set_untrusted(self, channels: frozenset[str]) -> None:
        """Make these channels read as NaN from now on; a held one until its next good value."""
        with self._condition:
            if channels != self._faulty:
                self._faulty, self._open_batch = channels, None
                self._awaiting_value |= channels.intersection(self._held.latest)

    def expect(self, samples_needed: int, samples_after: int = 0, patience_s: float = 0) -> None:
        """Make the next batch due at `samples_needed`, so that it costs one wake-up.

        While that batch waits or is judged, the reader may gather `samples_after` more. Samples
        wait for those that do not come for `patience_s` longer than usual.
        """
        with self._condition:
            self._samples_needed, self.patience_s = min(samples_needed, self._max_batch), patience_s
            batch_end = self.position - self._size + self._samples_needed
            self._read_ends = batch_end, batch_end + samples_after

    def gather_replay(self) -> None:
        """Wait while a replay that is far ahead of real time still adds to the next batch."""
        while self._lead_s > BATCH_S and self._size < self._max_batch and self.quiet_s < GATHER_S:
            time.sleep(GATHER_S)

    # The inbox holds the condition while it uses the next five.
    @property
    def is_due(self) -> bool:
        is_enough = self._size >= self._samples_needed or self._nbytes >= self._capacity // 2
        return is_enough or bool(self._queue and self._queue[0].first < self._released)

    @property
    def oldest(self) -> float:
        return self._queue[0].order if self._queue else math.inf

    @property
    def due_at(self) -> float:
        return self._queue[0].due_at if self._queue else math.inf

    def end_batch(self) -> None:
        self._open_batch = None

    def pop(self) -> PendingBatch | None:
        if not self._queue:
            return None
        pending = self._queue.popleft()
        if pending is self._open_batch:
            self._open_batch = None
        self._size -= pending.size
        self._nbytes -= pending.nbytes
        self._condition.notify_all()
        return pending

    def to_batch(self, pending: PendingBatch, point: int) -> SampleBatch:
        before, self._taken_at = self._taken_at, time.monotonic()
        lead_s = (
            self._lead_s + pending.size / self._rate_hz - REPLAY_SPEEDUP * (self._taken_at - before)
        )
        self._lead_s = min(max(lead_s, 0), 2 * BATCH_S)
        samples = pending.parts[0] if len(pending.parts) == 1 else np.concatenate(pending.parts)
        paced = dict(zip(self.inputs[self._pacing], samples.T, strict=True))
        columns: dict[str, Array | float] = {
            **dict.fromkeys(self._held.latest, math.nan),
            **paced,
            **pending.held,
        }
        for name in pending.untrusted:
            columns[name] = np.full(pending.size, np.nan, np.float32) if name in paced else math.nan
        date = pending.ended or time.time()
        return SampleBatch(
            pending.first, pending.size, columns, pending.broken, date, pending.untrusted,
            self._held.interval, point, 1 / self._rate_hz if self.patience_s else 0,
        )  # fmt: skip

    def _with_held_values(self, block: Block) -> Iterator[tuple[Block, dict[str, float] | None]]:
        """Cut a block that has a time stamp where the slower sources changed, in its own time."""
        if block.time is None or not self._held.latest:
            yield block, None
            return
        size = len(block.samples)
        changes = self._held.during(block.time, block.time + size / self._rate_hz)
        starts = [0, *(round((when - block.time) * self._rate_hz) for when, _ in changes[1:])]
        for (when, held), (start, end) in zip(changes, pairwise([*starts, size]), strict=True):
            part = block._replace(samples=block.samples[start:end], time=when)
            yield (part if when == block.time else part._replace(lost=0, broken=False)), held

    def _append(self, block: Block, held_then: dict[str, float] | None) -> None:
        size, nbytes = len(block.samples), block.samples.nbytes + BLOCK_OVERHEAD_BYTES
        self.position += block.lost
        self._broken |= block.broken or block.lost > 0
        if not size or self.is_closed:
            return
        if self._nbytes >= self._capacity:
            self.overloads += 1
            if not self._backpressure:
                self.position += size
                self.dropped += size
                self._broken = True
                return
            self._condition.wait_for(lambda: self._nbytes < self._capacity or self.is_closed)
        pending = self._open_batch
        if pending is None or self._broken or held_then or pending.size >= self._max_batch:
            held, unknown = self._held.latest, self._awaiting_value
            if held_then:
                held = held_then
                unknown = frozenset(name for name, value in held.items() if math.isnan(value))
            pending = PendingBatch(
                next(self._order), self.position, self._broken, held, unknown | self._faulty
            )
            pending.due_at = time.monotonic() + self.patience_s
            self._queue.append(pending)
            self._open_batch, self._broken = pending, False
        self._put_at = time.monotonic()
        self._first_at = self._first_at if self._size else self._put_at
        pending.parts.append(block.samples)
        pending.ended = block.time and block.time + (size - 1) / self._rate_hz
        pending.size, pending.nbytes = pending.size + size, pending.nbytes + nbytes
        self._size, self._nbytes = self._size + size, self._nbytes + nbytes
        self.position += size
        if self.is_due:
            self._on_due()
