"""Cuts a stream into windows, and makes a row of features, context and clock for each."""

from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from judder.common.arrays import Array, Floats
from judder.edge.dsp.buffers import WindowBuffer, slice_column
from judder.edge.dsp.cycles import CycleTracker
from judder.edge.dsp.features import Features
from judder.edge.dsp.signals import CLOCK_ERRORS, CYCLE, CYCLE_TIME, PRESENT, WEEK_TIME, Signals

# A column is an array of samples, or the one value that a slower signal holds beside them.
Columns = Mapping[str, Array | float]

BLOCK_HOPS, MIN_BLOCK, MAX_BLOCK = 64, 1024, 1 << 16  # samples processed at once
DAY = 86400
THURSDAY = 3  # 1 January 1970


class FeatureRows(NamedTuple):
    """The feature rows of consecutive windows, with the facts that screening needs."""

    samples: Array  # (m,) the index of each window's last sample
    values: Floats  # (m, inputs)
    stopped: Array  # (m,)
    running_level: Array  # (m,) the mean of what the running condition reads; 0 without one
    missing: Array  # (m, needed) the columns that held a NaN or an infinity
    flat: Array  # (m, channels) for how many windows each channel has kept one value

    @classmethod
    def joined(cls, parts: Iterable["FeatureRows"]) -> "FeatureRows":
        """Put these rows one after another."""
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def all_usable(cls, values: Floats, signals: Signals) -> "FeatureRows":
        """Wrap rows that were kept because none was stopped, incomplete or stuck."""
        count = len(values)
        return cls(
            np.arange(count),
            values,
            stopped=np.zeros(count, bool),
            running_level=np.zeros(count),
            missing=np.zeros((count, len(signals.needed)), bool),
            flat=np.zeros((count, len(signals.channels)), int),
        )


class Windower:
    """Turns blocks of samples into one feature row for each window.

    The rows depend neither on how the stream is cut into blocks nor on any later sample.
    With `signals.bursts`, each block is one whole burst instead, and gives one row.

    `rate` is that of the samples. If their clock is a little off that of training, a window takes
    more or fewer of them, so that it lasts as long and each band keeps its frequencies.
    """

    def __init__(self, signals: Signals, rate: float | None = None) -> None:
        self.signals = signals
        self.count = 0  # samples so far, the lost ones included
        ratio = rate / signals.rate if rate and signals.rate else 1.0
        if (
            signals.raw
            or signals.bursts
            or not CLOCK_ERRORS[0] <= abs(ratio - 1) <= CLOCK_ERRORS[1]
        ):
            ratio = 1.0
        self.window = window = round(signals.window * ratio)
        hop, running = signals.hop, signals.running
        names, self._fast = list(signals.features), list(signals.channels)
        self._slow = list(signals.context)
        if running and running.feature:
            names.append(f"{running.channel}.{running.feature}")
            self._fast += [] if running.channel in self._fast else [running.channel]
        elif running and running.channel not in self._slow:
            self._slow.append(running.channel)
        self._block = max(min(BLOCK_HOPS * hop, MAX_BLOCK), MIN_BLOCK)
        self._buffer = WindowBuffer(len(self._fast), window, hop, self._block)
        self._slow_buffer = WindowBuffer(len(self._slow), window, hop, self._block, np.float64)
        self._features = (
            None
            if signals.raw
            else Features(names, self._fast, signals.window, ratio != 1, signals.currents)
        )
        self._cycle_tracker = (
            CycleTracker(bool(signals.cycle_timer), hop) if signals.cycle else None
        )
        self._needed, self._width = signals.needed, len(signals.inputs)
        self.gap()

    @property
    def samples_needed(self) -> int:
        """How many more samples complete the next window."""
        return 1 if self.signals.bursts else self._buffer.samples_needed

    def gap(self, lost: int = 0) -> None:
        """Record a gap of `lost` samples. No window holds samples from both sides of it."""
        self.count += lost
        self._buffer.clear()
        self._slow_buffer.clear()
        self._previous = np.full((1, len(self.signals.channels)), np.nan, np.float32)
        self._flat = np.zeros(len(self.signals.channels), np.int64)

    def push(self, columns: Columns, dates: Array | float | None = None) -> Iterator[FeatureRows]:
        """Add samples, and yield the rows of the windows that they complete.

        `dates` are seconds since 1970 on the plant's clock, for models with a calendar.
        """
        dates = np.nan if dates is None else dates
        total = max([len(c) for c in columns.values() if isinstance(c, np.ndarray)], default=0)
        block, process = self._block, self._process_block
        if self.signals.bursts:
            block, process = max(total, 1), self._process_burst
        for start in range(0, total, block):
            part, count = columns, min(block, total - start)
            if count < total:
                part = {name: slice_column(columns[name], start, count) for name in self._needed}
            with np.errstate(over="ignore", invalid="ignore"):  # screening catches these
                rows = process(part, count, slice_column(dates, start, count))
            if rows:
                yield rows

    def _process_block(
        self, columns: Columns, count: int, dates: Array | float
    ) -> FeatureRows | None:
        signals, first, needed = self.signals, self.count, self._buffer.samples_needed
        self.count += count
        fast = slow = self._buffer.write([columns[name] for name in self._fast], count)
        if self._slow:
            slow = self._slow_buffer.write([columns[name] for name in self._slow], count)
        clock = self._cycle_tracker and self._cycle_tracker.track(
            np.broadcast_to(columns[str(signals.cycle)], count), first
        )
        if not len(fast):
            return None
        ends = slice(needed - 1, count, signals.hop)
        return self._rows(
            np.arange(first + ends.start, self.count, signals.hop),
            fast,
            slow,
            dates[ends] if isinstance(dates, np.ndarray) else dates,
            (clock[0][ends], clock[1][ends]) if clock else None,
        )

    def _process_burst(self, columns: Columns, count: int, dates: Array | float) -> FeatureRows:
        """Make the row of one burst. The features of an incomplete one are missing."""
        assert self.signals.bursts
        self.count += count
        whole = count >= self.signals.bursts.shortest
        length = count if whole else self.signals.window
        fast = np.full((1, len(self._fast), length), np.nan, np.float32)
        slow = np.full((1, len(self._slow), length), np.nan)
        for burst, names in ((fast, self._fast), (slow, self._slow)) if whole else ():
            for channel, name in enumerate(names):
                burst[0, channel] = columns[name]
        date = dates[-1:] if isinstance(dates, np.ndarray) else dates
        return self._rows(np.array([self.count - 1]), fast, slow, date, None)

    def _rows(
        self,
        samples: Array,
        fast: Array,
        slow: Array,
        date: Array | float,
        clock: tuple[Array, Array] | None,
    ) -> FeatureRows:
        """Make the rows of windows, (m, channels, n), that end at these `samples`."""
        signals = self.signals
        features = self._features(fast) if self._features else fast[:, :, 0]
        values = np.zeros((len(fast), self._width), np.float32)
        values[:, signals.feature_columns] = features[:, : len(signals.features)]
        if signals.context:
            levels = np.add.reduce(slow[:, : len(signals.context)], axis=2) / slow.shape[2]
            values[:, signals.context_columns] = levels
        values[:, PRESENT] = 1
        if clock:
            values[:, CYCLE], values[:, CYCLE_TIME] = clock
        values[:, WEEK_TIME] = np.fmax((date / DAY + THURSDAY) % 7, 0)
        stopped, level, unknown = self._stopped(features, slow)
        return FeatureRows(
            samples, values, stopped, level, self._missing(values, unknown), self._flat_runs(fast)
        )

    def _stopped(self, features: Array, slow: Array) -> tuple[Array, Array, Array | None]:
        """Return which windows were stopped at all, the level that says so, and where it is NaN."""
        if not (running := self.signals.running):
            return np.zeros(len(features), bool), np.zeros(len(features)), None
        values = features[:, -1:] if running.feature else slow[:, self._slow.index(running.channel)]
        unknown = np.asarray(~np.isfinite(values).all(axis=1))
        stopped = np.asarray(~(running.holds(values).all(axis=1) | unknown))
        return stopped, np.add.reduce(values, axis=1) / values.shape[1], unknown

    def _missing(self, values: Floats, running_unknown: Array | None) -> Array:
        signals = self.signals
        missing = np.zeros((len(values), len(self._needed)), bool)
        if signals.running:
            missing[:, self._needed.index(signals.running.channel)] = running_unknown
        if np.count_nonzero(finite := np.isfinite(values)) < values.size:
            for column in np.flatnonzero(~finite.all(axis=0)):
                channel = signals.channel_of(signals.inputs[column])
                missing[:, self._needed.index(channel)] |= ~finite[:, column]
        return missing

    def _flat_runs(self, windows: Array) -> Array:
        windows = windows[:, : len(self._flat)]
        if self.signals.raw:
            flat = windows[:, :, 0] == np.concatenate([self._previous, windows[:-1, :, 0]])
            self._previous = windows[-1:, :, 0].copy()
        else:
            flat = windows[:, :, 0] == windows[:, :, -1]
            if np.count_nonzero(flat):
                suspects = windows[flat]
                flat[flat] = (suspects == suspects[:, :1]).all(axis=1)
        if not np.count_nonzero(flat):
            self._flat[:] = 0
            return np.zeros(flat.shape, np.int64)
        steps = np.arange(1, len(flat) + 1)[:, None]
        runs: Array = steps - np.maximum.accumulate(np.where(flat, -self._flat, steps), axis=0)
        self._flat = runs[-1].copy()
        return runs
