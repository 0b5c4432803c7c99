"""Holds a source's last values, and the one rule for them: a value is confirmed, or it goes stale.

A gateway that sends its channels apart, a topic that is published on change, a Sparkplug node and
an OPC UA server all leave it to the reader to remember a value. If the next change is then lost,
the old value would pass for a measurement for ever. So each of them keeps its values here, and only
says what it has learned: a value has come, is still right, or may have changed unheard.
"""

import math
import time
from collections.abc import Container, Mapping

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from judder.common.arrays import Array


class _Held(Struct, frozen=True, gc=False):
    value: float | None  # None until the channel's first value comes
    until: float  # when it goes stale, on the monotonic clock
    certain: bool = True  # no change of it can have been missed


class LastValues:
    """The last raw value of each channel, which holds for `hold_s` after it was last confirmed.

    One thread writes to it, and any may read it, since each change replaces the whole list.
    """

    def __init__(self, channels: int, hold_s: float) -> None:
        self._count, self.hold_s = channels, hold_s
        self._held: list[_Held] = []

    def put(self, values: Mapping[int, float]) -> None:
        """Take new values by channel. After a silence, the others get `hold_s` to come too."""
        until = time.monotonic() + self.hold_s
        keeps_some = len(values) < self._count and self._held and not self.lapsed
        held = self._held if keeps_some else [_Held(None, until)] * self._count
        self._held = [
            _Held(values[channel], until) if channel in values else each
            for channel, each in enumerate(held)
        ]

    def confirm(self) -> None:
        """Note that the sender is alive, and would have reported a change."""
        until = time.monotonic() + self.hold_s
        self._held = [
            replace(each, until=until) if each.certain and each.value is not None else each
            for each in self._held
        ]

    def doubt(self, channels: Container[int] | None = None) -> None:
        """Note that a change may have been missed. Only a new value confirms a channel then."""
        self._held = [
            replace(each, certain=False) if channels is None or channel in channels else each
            for channel, each in enumerate(self._held)
        ]

    def expire_doubted(self, within_s: float) -> None:
        """Let the values that are in doubt go stale, unless they come again within this time."""
        until = time.monotonic() + within_s
        self._held = [
            each if each.certain else replace(each, until=min(each.until, until))
            for each in self._held
        ]

    def forget(self) -> None:
        self._held = []

    @property
    def lapsed(self) -> bool:
        """Whether there were values, and all have gone stale."""
        return len(self._expired()) == self._count

    @property
    def in_doubt(self) -> bool:
        return not all(each.certain for each in self._held)

    @property
    def needs_confirming(self) -> bool:
        """Whether a value has used up half of its time."""
        limit = time.monotonic() + self.hold_s / 2
        return any(each.value is not None and each.until < limit for each in self._held)

    def stale(self) -> list[int]:
        """Return the channels that have gone stale while others have not."""
        channels = self._expired()
        return channels if len(channels) < self._count else []

    def awaited(self) -> list[int]:
        """Return the channels whose first value is yet to come, and is not yet late."""
        now = time.monotonic()
        return [c for c, each in enumerate(self._held) if each.value is None and each.until >= now]

    def sample(self) -> Array | None:
        """Return the values as (1, channels), NaN where stale; None if there is no whole sample."""
        held, now = self._held, time.monotonic()
        values = [math.nan if each.until < now else each.value for each in held]
        whole = None not in values and any(each.until >= now for each in held)
        return np.array([values], float) if whole else None

    def _expired(self) -> list[int]:
        now = time.monotonic()
        return [channel for channel, each in enumerate(self._held) if each.until < now]
