"""Checks a stream against fixed limits on channels, features and ISO 20816-3 velocity.

Limits need no model. Like the pipeline, this has no clock: delays are counted in readings.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from judder.common.durations import parse_seconds
from judder.common.errors import InputError
from judder.common.signal_words import signal_words, with_unit
from judder.edge.alarms import Delays, Latch, Level, Transition
from judder.edge.diagnosis.machine_settings import Limit, MachineSettings
from judder.edge.diagnosis.velocity import BOUNDARIES
from judder.edge.dsp.signals import Signals, digits_to_distinguish, format_value
from judder.edge.dsp.windows import Columns
from judder.edge.limits.measurements import VELOCITY, Measure, Measurement, Measurements
from judder.edge.stream import StreamLayout

DELAYS = Delays(raise_after=3, clear_after=5, critical=2)
HYSTERESIS, ZONE_HYSTERESIS = 0.02, 0.1  # as shares of the limit


class LimitTransition(NamedTuple):
    """A limit alarm that was raised, escalated or cleared, with the reading that caused it."""

    key: str
    event: Transition
    level: Level
    cause: str  # "above", "below" or "iso-zone"
    sample: int
    reading: Measurement
    limit: float
    text: str


class LimitAlarm:
    """Checks one side of one limit. `sign` is 1 for an upper limit and -1 for a lower one."""

    def __init__(
        self,
        limit: Limit,
        sign: int,
        cause: str,
        measure: Measure,
        delays: Delays,
        unit: str | None = None,
    ) -> None:
        self.words, self.unit = signal_words(limit.signal), unit
        self.signal, self.warn_ahead_s = limit.signal, parse_seconds(limit.warn_ahead or "")
        self.key, self.cause, self.measure = f"limit/{limit.signal}/{cause}", cause, measure
        self.latch, self.while_stopped, self.sign = Latch(delays), limit.while_stopped, sign
        upper = limit.above, limit.critical_above
        warning, critical = upper if sign > 0 else (limit.below, limit.critical_below)
        self.first_limit = next(step for step in (warning, critical) if step is not None)
        self._critical = sign * math.inf if critical is None else critical
        given = limit.hysteresis
        self._hysteresis = _default_hysteresis(limit, self.first_limit) if given is None else given

    def read(self, sample: int, reading: Measurement, stopped: bool) -> LimitTransition | None:
        """Take a reading, update the alarm, and return its transition, if any."""
        if stopped and not self.while_stopped:
            self.latch.interrupt()
            return None
        if math.isnan(reading.value):  # the source's own alarm reports missing data
            return None
        excess = self.sign * (reading.value - self.first_limit)
        # As a score: 1 holds an alarm, more raises it, and more than 2 is critical.
        severe = self.sign * (reading.value - self._critical) > 0
        score = 3 if severe else 2 if excess > 0 else 1 if excess > -self._hysteresis else 0
        if not (event := self.latch.update(score)):
            return None
        level = self.latch.level
        limit = self._critical if level is Level.CRITICAL else self.first_limit
        text = self._text(reading, level, limit)
        return LimitTransition(self.key, event, level, self.cause, sample, reading, limit, text)

    def _text(self, reading: Measurement, level: Level, limit: float) -> str:
        value = format_value(reading.value, digits_to_distinguish(reading.value, limit, 8))
        if self.cause == "iso-zone":
            relation = "back below" if level is Level.NORMAL else "in"
            zone = "D" if level is Level.CRITICAL else "C"
            return (
                f"{reading.channel} velocity is {value} mm/s RMS, {relation} ISO 20816-3 "
                f"zone {zone}, which starts at {limit:g} mm/s"
            )
        relation = "back within" if level is Level.NORMAL else self.cause
        value, bound = with_unit(value, self.unit), with_unit(f"{limit:g}", self.unit)
        return f"{self.words} is {value}, {relation} its limit of {bound}"


def _default_hysteresis(limit: Limit, first: float) -> float:
    """Choose a hysteresis that lets the middle of a narrow band, as 49.8 to 50.2 Hz, clear."""
    lows = [step for step in (limit.below, limit.critical_below) if step is not None]
    highs = [step for step in (limit.above, limit.critical_above) if step is not None]
    return min(HYSTERESIS * abs(first), (highs[0] - lows[0]) / 10 if lows and highs else math.inf)


class LimitChecker:
    """Checks all of one machine's limits and its ISO zone as samples arrive."""

    def __init__(
        self, machine: MachineSettings, stream: StreamLayout, signals: Signals | None = None
    ) -> None:
        self.measurements = Measurements(
            stream, machine.speed(stream), signals, machine.phases(stream, signals)
        )
        period = self.measurements.hop / stream.rate_hz if stream.rate_hz else None
        self.period, self._held = stream.burst_every or period, stream.held
        self._unit_of = stream.unit_of
        # Bursts come too seldom to pace the limits on slower sources, which are read each second.
        self.held_period = 1.0 if stream.burst_every else period
        self.readings = self.whole_readings = 0  # so far; and those in which nothing was missing
        self.shortfall: str | None = None  # why the last reading may be far too low
        self.alarms: list[LimitAlarm] = []
        # Gets each reading of `push`: its alarm, its last sample, and its value.
        self.on_reading: Callable[[LimitAlarm, int, float], None] = lambda *_: None
        site_key = "machine_class"
        try:
            if machine.machine_class:
                self.alarms.append(self._zone_alarm(machine.machine_class))
            for index, limit in enumerate(machine.limits):
                site_key = f"limits[{index}]"
                self.alarms += self._limit_alarms(limit)
        except InputError as error:
            raise InputError(f"{site_key}: {error}") from None

    @property
    def notes(self) -> list[str]:
        """The warnings for the user, such as a sample rate too low for the ISO band."""
        return self.measurements.notes

    def push(
        self, columns: Columns, first: int, size: int, stopped: bool = False
    ) -> list[LimitTransition]:
        """Check `size` more samples, of which the first has the index `first`."""
        changes: list[LimitTransition | None] = []
        for last in self.measurements.push(columns, size):
            self.shortfall, is_whole = None, True
            for alarm in self.alarms:
                reading = alarm.measure()
                value = math.nan if reading.shortfall else reading.value
                self.shortfall = self.shortfall or reading.shortfall
                is_whole &= not math.isnan(value)
                changes.append(alarm.read(first + last, reading, stopped))
                self.on_reading(alarm, first + last, value)
            self.readings, self.whole_readings = self.readings + 1, self.whole_readings + is_whole
        return list(filter(None, changes))

    def read_held(
        self, values: Mapping[str, float], sample: int, stopped: bool
    ) -> list[LimitTransition]:
        """Check the limits on slower sources' channels against their latest values."""
        changes = [
            alarm.read(
                sample, Measurement(name, name, float(str(np.float32(values[name])))), stopped
            )
            for alarm in self.alarms
            if (name := alarm.signal) in values
        ]
        return list(filter(None, changes))

    def _zone_alarm(self, machine_class: str) -> LimitAlarm:
        _, c, d = BOUNDARIES[machine_class]
        limit = Limit(signal=VELOCITY, above=c, critical_above=d, hysteresis=ZONE_HYSTERESIS * c)
        return LimitAlarm(limit, 1, "iso-zone", self.measurements.highest_velocity(), DELAYS)

    def _limit_alarms(self, limit: Limit) -> Iterator[LimitAlarm]:
        period = self.held_period if limit.signal in self._held else self.period
        delays = DELAYS.overridden(period, limit.raise_after, limit.clear_after)
        sides = (
            (1, "above", (limit.above, limit.critical_above)),
            (-1, "below", (limit.below, limit.critical_below)),
        )
        for sign, cause, steps in sides:
            if steps != (None, None):
                measure = self.measurements.for_signal(limit.signal, sign)
                alarm = LimitAlarm(limit, sign, cause, measure, delays, self._unit_of(limit.signal))
                if any(other.key == alarm.key for other in self.alarms):
                    raise InputError(
                        f'"{limit.signal}" has a limit {cause} already; '
                        f"for a second step, add critical_{cause} to that one"
                    )
                yield alarm
