"""Decides which windows can be scored, and which are stopped, unfamiliar or bad data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from judder.common.arrays import Array
from judder.edge.dsp.signals import CYCLE, Signals, State
from judder.edge.dsp.windows import FeatureRows


class Bounds(Struct, frozen=True):
    """The operating range that training saw. Empty bounds pass everything."""

    low: tuple[float, ...] = ()  # for each context signal, the range that counts as familiar
    high: tuple[float, ...] = ()
    stuck_after: tuple[int, ...] = ()  # for each channel, windows at one value; 0 for no limit
    longest_cycle: float = 0.0
    # For the running condition's level, then each context signal: a smaller change is only noise.
    # For a feature it is a share of the level.
    least_moves: tuple[float, ...] = ()
    context_interval: float = 0.0  # seconds between updates of the context, if it is sent slowly


class DataFault(NamedTuple):
    """A problem with the data, rather than with the machine."""

    cause: str  # "nan", "stuck", "endless-cycle" or "model"
    channel: str | None = None

    @property
    def is_passing(self) -> bool:
        """Whether it is a brief kind, which a history may bridge and which only pauses a delay."""
        return self.cause != "stuck"


class ScreenedWindow(NamedTuple):
    """A window's state after screening, before any model has scored it."""

    sample: int
    state: State
    cycle: float
    fault: DataFault | None = None
    running_level: float = 0.0


@dataclass
class ScreenedWindows:
    """Consecutive screened windows, as columns. Iterating gives each as a `ScreenedWindow`."""

    samples: Array
    states: list[State]
    cycles: Array
    faults: list[DataFault | None]
    running_levels: Array

    @classmethod
    def of(cls, windows: Sequence[ScreenedWindow]) -> "ScreenedWindows":
        samples, states, cycles, faults, levels = (
            zip(*windows, strict=True) if windows else [()] * 5
        )
        return cls(
            np.array(samples, int), list(states), np.array(cycles), list(faults), np.array(levels)
        )

    def __iter__(self) -> Iterator[ScreenedWindow]:
        samples, cycles, levels = (
            c.tolist() for c in (self.samples, self.cycles, self.running_levels)
        )
        return map(ScreenedWindow, samples, self.states, cycles, self.faults, levels)

    @property
    def all_running(self) -> bool:
        return self.states.count(State.RUNNING) == len(self.states)

    def running(self) -> Array:
        """Return which windows can be scored."""
        if self.all_running:
            return np.ones(len(self.states), bool)
        return np.array([state is State.RUNNING for state in self.states])


def screen(rows: FeatureRows, signals: Signals, bounds: Bounds) -> ScreenedWindows:
    """Give each window its state. Bad data outranks a stop, and a stop an unfamiliar context."""
    states = [State.RUNNING] * len(rows.samples)
    faults: list[DataFault | None] = [None] * len(states)
    if bounds.low:
        context = rows.values[:, signals.context_columns]
        for row in ((context < bounds.low) | (context > bounds.high)).nonzero()[0]:
            states[row] = State.UNFAMILIAR
    for row in rows.stopped.nonzero()[0]:
        states[row] = State.STOPPED
    if bounds.stuck_after and np.count_nonzero(rows.flat):
        limits = np.array(bounds.stuck_after)
        # A coarse sensor on a machine at rest can read one value. That counts as a stop only when
        # another channel says that the machine is at rest.
        independent = (
            signals.running is not None and signals.running.channel not in signals.channels
        )
        stuck = (rows.flat >= limits) & (limits > 0) & ~(rows.stopped[:, None] & independent)
        if signals.raw:
            stuck[rows.stopped] = False
        for row, channel in np.argwhere(stuck)[::-1]:
            states[row], faults[row] = (
                State.SENSOR_FAULT,
                DataFault("stuck", signals.channels[channel]),
            )
    if np.count_nonzero(rows.missing):
        needed = signals.needed
        for row, column in np.argwhere(rows.missing)[::-1]:
            states[row], faults[row] = State.SENSOR_FAULT, DataFault("nan", needed[column])
    return ScreenedWindows(rows.samples, states, rows.values[:, CYCLE], faults, rows.running_level)


def judge_beside_stuck(
    windows: ScreenedWindows, rows: FeatureRows, signals: Signals, bounds: Bounds
) -> Array | None:
    """Let rows of slow signals be judged though some channels are stuck, or rest at one value.

    They keep their fault. Return those channels for each row that can be scored, if there are any.
    """
    limits = np.array(bounds.stuck_after or 0)
    stuck = (rows.flat >= limits) & (limits > 0)
    others = screen(rows._replace(flat=0 * rows.flat), signals, bounds).running()
    moving = (rows.flat < np.maximum(limits, 1)).any(axis=1)
    for row in np.flatnonzero(others & moving & stuck.any(axis=1)):
        windows.states[row] = State.RUNNING
    return stuck[windows.running()] if stuck.any() else None
