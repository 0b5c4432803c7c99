"""Turns scores into an alarm, with an on-delay, hysteresis and two severities.

Delays are counted in windows.
"""

import math
import re
from enum import Enum
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta, Struct

from judder.common.arrays import Array
from judder.common.durations import parse_seconds as parse_seconds
from judder.common.errors import InputError

CLEAR_BELOW = 0.9
LONGEST_PAUSE = 6  # off-delays; a fault that comes back later than this is a new one

# The setting for more alarms or fewer, and the factor by which it multiplies the threshold.
AlarmRate = Literal["fewest", "fewer", "normal", "more", "most"]
THRESHOLD_FACTORS = {"fewest": 2.0, "fewer": 1.4, "normal": 1.0, "more": 0.8, "most": 0.65}

Transition = Literal["raised", "escalated", "cleared"]


class Level(str, Enum):
    """The severity at which an alarm stands."""

    NORMAL = "normal"
    WARNING = "warning"
    CRITICAL = "critical"


class Delays(Struct, frozen=True):
    """How many windows raise and clear an alarm, and the score above which it is critical."""

    raise_after: Annotated[int, Meta(ge=1)]
    clear_after: Annotated[int, Meta(ge=1)]
    critical: float = 3.0
    # So many high scores in a row do not start a long off-delay again, or stray rows would hold it.
    passing: Annotated[int, Meta(ge=0)] = 0

    def overridden(
        self,
        period: float | None,
        raise_after: int | str | None = None,
        clear_after: int | str | None = None,
        critical: float | None = None,
    ) -> "Delays":
        """Return a copy with the user's settings. `period` is the seconds between decisions."""
        if critical is not None and not 1 <= critical < math.inf:
            raise InputError(f"critical: {critical} must be a score of 1, the threshold, or more")
        return Delays(
            self.raise_after
            if raise_after is None
            else delay_in_windows(raise_after, period, "raise_after"),
            self.clear_after
            if clear_after is None
            else delay_in_windows(clear_after, period, "clear_after"),
            self.critical if critical is None else critical,
            self.passing if raise_after is None and clear_after is None else 0,
        )


def delay_in_windows(delay: int | str, period: float | None, name: str) -> int:
    """Convert a delay, given in windows (3) or in stream time ("10s"), to windows."""
    if re.fullmatch(r"\s*\d{1,9}\s*", str(delay)):
        return max(int(delay), 1)
    if (duration := parse_seconds(str(delay))) is None:
        raise InputError(f'{name}: "{delay}" is neither windows, as in 3, nor a time, as in 10s')
    if period is None:
        raise InputError(f'{name}: "{delay}" needs a sample rate; give one, or count in windows')
    return max(math.ceil(duration / period - 1e-6), 1)


class _OnDelay:
    """Ends after `length` windows in a row, or once those for it outnumber the rest by twice that.

    So a fault that is present most of the time ends it too, a little later, and a knock does not.
    """

    def __init__(self, length: int) -> None:
        self._length, self._run, self.balance = length, 0, 0

    @property
    def remaining(self) -> int:
        """The fewest further windows that can end it."""
        return min(self._length - self._run, 2 * self._length - self.balance)

    def restart(self, kept: int) -> None:
        self._run, self.balance = min(self._run, kept), min(self.balance, kept)

    def add(self, exceeded: bool) -> bool:
        """Count the next window, and tell whether the delay has ended."""
        if exceeded:
            self._run, self.balance = self._run + 1, self.balance + 1
        else:
            self._run, self.balance = 0, max(min(self.balance, 2 * self._length) - 1, 0)
        return self._run >= self._length or self.balance >= 2 * self._length


class Latch:
    """Raises, escalates and clears one alarm from a sequence of scores.

    Set `level` to carry an alarm over a restart. The level steps down only to normal.
    """

    def __init__(self, delays: Delays, level: Level = Level.NORMAL) -> None:
        self.delays, self.level = delays, level
        self._above, self._critical = _OnDelay(delays.raise_after), _OnDelay(delays.raise_after)
        self._below = 0  # the latest windows that were all well below the threshold
        self._high = 0  # the latest windows that were not
        self._faulty = 0  # the windows above the threshold since the alarm was last raised
        self._last_pause = self._pause = 0  # of a fault that came back; and that keeps doing so

    @property
    def quiet_windows(self) -> int:
        """How many windows may be judged late, and still leave half of the on-delay after them.

        An active alarm that is quiet waits likewise, for its off-delay or its escalation.
        """
        if self.level is Level.NORMAL:
            return 0 if self._above.balance else (self.delays.raise_after - 1) // 2
        return (self.windows_to_event - 1) // 2

    @property
    def windows_to_event(self) -> int:
        """The fewest further windows that can raise, escalate or clear the alarm."""
        if self.level is Level.NORMAL:
            return max(self._above.remaining, 1)
        to_clear = self.delays.clear_after - self._below
        to_escalate = self._critical.remaining if self.level is Level.WARNING else to_clear
        return max(min(to_clear, to_escalate), 1)

    def interrupt(self, kept: int = 0) -> None:
        """Start the on-delay again, but for `kept` windows of it. The level stays."""
        self._above.restart(kept)
        self._critical.restart(kept)

    def passes_over(self, scores: Array) -> bool:
        """Take all of these scores at once if none can change anything, and tell whether it did."""
        if calm := self._is_at_rest and np.count_nonzero(scores < CLEAR_BELOW) == len(scores):
            self._below, self._high = self._below + len(scores), 0 if len(scores) else self._high
        return calm

    @property
    def _is_at_rest(self) -> bool:
        return self.level is Level.NORMAL and not self._above.balance

    def update(self, score: float) -> Transition | None:
        """Take the next score, where 1 is the threshold, and return the transition, if any."""
        if score < CLEAR_BELOW and self._is_at_rest:  # the usual case
            self._below, self._high = self._below + 1, 0
            return None
        delays = self.delays
        lasted, severe = self._above.add(score > 1), self._critical.add(score > delays.critical)
        if score > 1:
            if self.level is Level.NORMAL and self._below >= delays.clear_after:
                self._note_return()
            self._faulty += 1
        self._high = 0 if score < CLEAR_BELOW else self._high + 1
        self._below = 0 if self._high > delays.passing else self._below + (not self._high)
        if self.level is Level.NORMAL:
            if lasted:
                self.level, self._below = Level.CRITICAL if severe else Level.WARNING, 0
                return "raised"
        elif self._below >= max(delays.clear_after, 2 * self._pause):
            self.level = Level.NORMAL
            self.interrupt()
            return "cleared"
        elif self.level is Level.WARNING and severe:
            self.level = Level.CRITICAL
            return "escalated"
        return None

    def _note_return(self) -> None:
        """Lengthen the off-delay for a fault that came back twice after a briefer pause.

        It is one trouble, and would otherwise clear and raise its alarm at every pause.
        """
        brief = self._below < min(self._faulty, LONGEST_PAUSE * self.delays.clear_after)
        self._pause = max(self._below, self._last_pause) if brief and self._last_pause else 0
        self._last_pause, self._faulty = self._below if brief else 0, 0
