"""Defines what the pipeline decides about a window, singly and in columns."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from msgspec import Struct

from judder.common.arrays import Array, Floats
from judder.edge.alarms import Level, Transition
from judder.edge.dsp.screening import DataFault, ScreenedWindows
from judder.edge.dsp.signals import State
from judder.edge.explanation import Explanation


class Decision(Struct, frozen=True, gc=False):
    """The result for one window: its state, its score and the alarm level after it."""

    sample: int  # the index of the window's last sample
    state: State
    alarm: Level
    score: float = math.nan  # 1 is the threshold; NaN where the window was not judged
    top: str | None = None  # the column that contributes most
    fault: DataFault | None = None  # with `sensor-fault`; or a stuck channel beside judged ones
    event: Transition | None = None  # what this window did to the alarm
    explanation: Explanation | None = None  # with an event
    contribution: Floats | None = None  # of the first columns of `signals.inputs`
    forecast: Floats | None = None  # (horizon, targets), from a forecaster
    values: Floats | None = None  # the row that was judged
    expected: Floats | None = None  # what its first columns should have been


class ModelOutputs(NamedTuple):
    """What the model made of the windows that it scored, with a row for each."""

    values: Floats
    contribution: Floats
    expected: Floats
    forecast: Floats | None = None


@dataclass
class Decisions:
    """The results for consecutive windows, as columns. Iterating gives each as a `Decision`."""

    windows: ScreenedWindows
    names: tuple[str, ...]  # of the columns that `tops` counts
    scores: Array  # NaN where a window was not judged
    tops: Array
    places: Array  # each judged window's row in `outputs`
    outputs: ModelOutputs | None = None
    alarms: list[Level] = field(default_factory=list)
    events: dict[int, tuple[Transition, Explanation]] = field(default_factory=dict)  # by index

    def top_names(self) -> Array:
        """Return the column that contributes most to each score, or "" where there is no score."""
        return np.array([*self.names, ""], object)[np.where(np.isnan(self.scores), -1, self.tops)]

    def __iter__(self) -> Iterator[Decision]:
        windows, outputs = self.windows, self.outputs
        columns = (c.tolist() for c in (windows.samples, self.scores, self.tops, self.places))
        rows = zip(windows.states, self.alarms, windows.faults, *columns, strict=True)
        for index, (state, alarm, fault, sample, score, top, at) in enumerate(rows):
            if outputs and state is State.RUNNING:
                event, explanation = self.events.get(index, (None, None))
                forecast = None if outputs.forecast is None else outputs.forecast[at]
                yield Decision(
                    sample, state, alarm, score, self.names[top], fault, event, explanation,
                    outputs.contribution[at], forecast, outputs.values[at], outputs.expected[at],
                )  # fmt: skip
            else:
                yield Decision(sample, state, alarm, fault=fault)
