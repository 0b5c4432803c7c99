"""Notices that the whole daemon has stood still, as when it was paused or was short of memory."""

import time

STALL_S = 1.5  # between two ticks of the main thread
CATCHING_UP_S = 0.5


class StallMeter:
    """Times the main thread's ticks.

    Just after a stall every source looks silent, though its samples only wait to be read.
    """

    def __init__(self) -> None:
        self._ticked_at: float | None = None

    def seconds(self) -> float:
        """Return the length of a stall that has just ended, or 0. Any thread may call it."""
        return self._seconds_at(time.monotonic())

    def tick(self) -> float:
        """Return `seconds` and start again. After a stall, it first lets the readers catch up."""
        now = time.monotonic()  # a further stall from here on is found by the next tick
        if stalled_s := self._seconds_at(now):
            time.sleep(CATCHING_UP_S)
            now += CATCHING_UP_S
        self._ticked_at = now
        return stalled_s

    def _seconds_at(self, now: float) -> float:
        gap_s = now - (self._ticked_at or now)
        return gap_s if gap_s > STALL_S else 0.0
