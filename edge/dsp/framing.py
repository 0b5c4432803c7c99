"""Groups feature rows into model inputs: a sliding history, or one machine cycle."""

from typing import Annotated, Literal, NamedTuple

import numpy as np
from msgspec import Meta, Struct

from judder.common.arrays import Array, Floats
from judder.edge.dsp.screening import DataFault, ScreenedWindow, ScreenedWindows
from judder.edge.dsp.signals import PRESENT, State

MAX_HISTORY = 1 << 16
BRIDGED = 3  # a history survives this many unusable windows in a row


class Framing(Struct, frozen=True):
    """How a model's input is cut from the rows, and how many rows it needs.

    - "sliding": each row is judged as it comes, from the rows up to it, padded at the front.
    - "cycle": one score when a cycle has ended, from all its rows, padded at the back.
    - "cycle-rows": as "cycle", but the graph scores every row. Its results come a cycle late.
    """

    kind: Literal["sliding", "cycle", "cycle-rows"] = "sliding"
    history: Annotated[int, Meta(ge=1, le=MAX_HISTORY)] = 1
    warmup: int = 1  # with fewer rows than this the state is `warming`
    bridges_gaps: bool = False  # a sliding history runs on across gaps and stops


class FramedWindows(NamedTuple):
    """Windows that can be decided, and a frame for each run of the model that scores them."""

    windows: ScreenedWindows
    last: Array  # (frames,) each one's last row, counting the usable rows of the stream from 0
    depth: Array  # (frames,) the rows up to `last` that belong together


def gather(rows: Floats, last: Array, depth: Array, framing: Framing) -> Floats:
    """Build the graph's input, (frames, history, inputs). Padding repeats the nearest real row."""
    if framing.kind == "sliding":
        wanted = last[:, None] + np.arange(1 - framing.history, 1)
        real = np.maximum(wanted, (last + 1 - depth)[:, None])
    else:
        first = last + 1 - np.minimum(depth, framing.history)
        wanted = first[:, None] + np.arange(framing.history)
        real = np.minimum(wanted, last[:, None])
    windows: Floats = rows.take(real, axis=0)
    windows[:, :, PRESENT] = real == wanted
    return windows


class SlidingFramer:
    """Makes a frame for each window, from the unbroken run of usable rows up to it."""

    def __init__(self, framing: Framing) -> None:
        self._warmup, self._bridges_gaps = framing.warmup, framing.bridges_gaps
        self._last, self._depth, self._skipped = -1, 0, 0

    def add(self, windows: ScreenedWindows) -> FramedWindows:
        count = len(windows.states)
        if count and windows.all_running and self._depth + 1 >= self._warmup:
            steps = np.arange(1, count + 1)  # the usual case: each window extends the run
            framed = FramedWindows(windows, self._last + steps, self._depth + steps)
            self._last, self._depth, self._skipped = self._last + count, self._depth + count, 0
            return framed
        running = windows.running()
        usable = np.cumsum(running)  # so far, in these windows
        began = np.full(len(running), -self._depth)  # what `usable` was as each one's run began
        previous = -1
        for index in np.flatnonzero(~running).tolist():
            self._skipped = self._skipped + 1 if index == previous + 1 else 1
            fault, previous = windows.faults[index], index
            if not (
                self._bridges_gaps or (fault and fault.is_passing and self._skipped <= BRIDGED)
            ):
                began[index] = usable[index]
        depth, last = usable - np.maximum.accumulate(began), self._last + usable
        if len(running):
            self._last, self._depth = int(last[-1]), int(depth[-1])
            self._skipped *= not running[-1]
        for index in np.flatnonzero(running & (depth < self._warmup)).tolist():
            windows.states[index], running[index] = State.WARMING, False
        return FramedWindows(windows, last[running], depth[running])

    def gap(self) -> None:
        if not self._bridges_gaps:
            self._depth = 0

    def flush(self) -> FramedWindows:
        return _framed([])


class _Cycle(NamedTuple):
    """The windows that a cycle yields, and its frame; `depth` is 0 if there is nothing to judge."""

    windows: list[ScreenedWindow]
    last: int = 0
    depth: int = 0


def _framed(cycles: list[_Cycle]) -> FramedWindows:
    windows = ScreenedWindows.of([window for cycle in cycles for window in cycle.windows])
    frames = np.array([cycle[1:] for cycle in cycles if cycle.depth], int).reshape(-1, 2)
    return FramedWindows(windows, frames[:, 0], frames[:, 1])


class CycleFramer:
    """Makes a frame for each cycle, once the next starts or the model's length is filled."""

    def __init__(self, framing: Framing) -> None:
        self._framing = framing
        self._last = -1
        self._windows: list[ScreenedWindow] = []
        self._overran = False

    def add(self, windows: ScreenedWindows) -> FramedWindows:
        cycles = []
        for screened in windows:
            if self._windows and screened.cycle != self._windows[-1].cycle:
                cycles.append(self._end_cycle())
                self._overran = False
            elif len(self._windows) == self._framing.history:
                self._overran = self._windows[-1].state is State.RUNNING
                cycles.append(self._end_cycle())
            self._windows.append(screened)
            self._last += screened.state is State.RUNNING
        return _framed(cycles)

    def gap(self) -> None:
        """Do nothing: a cycle with a gap is scored from the rest, if that is enough."""

    def flush(self) -> FramedWindows:
        return _framed([self._end_cycle()] if self._windows else [])

    def _end_cycle(self) -> _Cycle:
        windows, self._windows = self._windows, []
        depth, end = sum(each.state is State.RUNNING for each in windows), windows[-1]
        if self._framing.kind == "cycle-rows":
            return _Cycle(windows, self._last, depth)
        if self._overran:
            return _Cycle(
                [end._replace(state=State.SENSOR_FAULT, fault=DataFault("endless-cycle"))]
            )
        if depth >= max(self._framing.warmup, 1):
            return _Cycle([end._replace(state=State.RUNNING, fault=None)], self._last, depth)
        why = next((each for each in windows if each.state is not State.RUNNING), None)
        return _Cycle(
            [why._replace(sample=end.sample) if why else end._replace(state=State.WARMING)]
        )
