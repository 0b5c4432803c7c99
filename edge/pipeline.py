"""Turns a stream of samples into a score, a state and an alarm level for each window.

Offline scoring and the daemon both run this. It has no clock and does no I/O. The path is: cut
windows and compute features, screen out those that cannot be scored, group the rest into frames,
run the graph, and update the alarm.
"""

import numpy as np

from judder.common.arrays import Array, Floats
from judder.edge.alarms import THRESHOLD_FACTORS, AlarmRate, Delays, Latch
from judder.edge.averages import AverageBank
from judder.edge.bundle.file import Bundle
from judder.edge.bundle.graph_interface import Backend
from judder.edge.decisions import Decision, Decisions, ModelOutputs
from judder.edge.dsp.framing import CycleFramer, FramedWindows, SlidingFramer, gather
from judder.edge.dsp.screening import DataFault, ScreenedWindows, judge_beside_stuck, screen
from judder.edge.dsp.signals import CYCLE_TIME, State
from judder.edge.dsp.windows import Columns, FeatureRows, Windower
from judder.edge.explanation import explain
from judder.edge.tracking import ResidualTracker
from judder.edge.transients import TransientDetector

BATCH_VALUES = 1 << 17  # the most values that go into the graph at once
MOST_ERROR = 1e6
MODEL_FAULT = DataFault("model")


class Pipeline:
    """Scores one stream with one bundle, and keeps the state of its alarm."""

    def __init__(
        self,
        bundle: Bundle,
        backend: Backend,
        delays: Delays | None = None,
        alarms: AlarmRate = "normal",
    ) -> None:
        self.bundle, self.backend, manifest = bundle, backend, bundle.manifest
        self._threshold, self._threshold_factor = manifest.thresholds[0], THRESHOLD_FACTORS[alarms]
        self.latch = Latch(delays or manifest.delays)
        self.transients = TransientDetector(manifest, self.latch.delays.raise_after)
        self.tracker: AverageBank | ResidualTracker | None = None
        self._start_tracking()
        self.windower = Windower(manifest.signals)
        framer = SlidingFramer if manifest.framing.kind == "sliding" else CycleFramer
        self._framer = framer(manifest.framing)
        self._names, self._context = manifest.signals.inputs, manifest.signals.context_columns
        self._rows = np.zeros((0, len(self._names)), np.float32)  # the latest usable rows
        self._dropped = 0  # the usable rows before those
        self._stuck, self._recovered_at = DataFault("stuck"), 0
        self._batch = max(1, BATCH_VALUES // (manifest.framing.history * len(self._names)))

    @property
    def samples_needed(self) -> int:
        """How many more samples end the next window."""
        return self.windower.samples_needed

    @property
    def input_span(self) -> int:
        """How many samples one score depends on."""
        manifest = self.bundle.manifest
        return manifest.signals.window + (manifest.framing.history - 1) * manifest.signals.hop

    def push(self, columns: Columns, dates: Array | float | None = None) -> list[Decision]:
        """Take the next samples of `signals.needed`, and decide on each window that they end."""
        blocks = map(self.push_rows, self.windower.push(columns, dates))
        return [each for block in blocks for each in block]

    def push_rows(self, rows: FeatureRows) -> Decisions:
        """Decide on windows whose features have been computed."""
        manifest = self.bundle.manifest
        windows = screen(rows, manifest.signals, manifest.bounds)
        self._mark_stuck_overlap(windows)
        resting = None
        if manifest.averages and manifest.signals.raw and any(windows.faults):
            resting = judge_beside_stuck(windows, rows, manifest.signals, manifest.bounds)
        values = rows.values
        self._append_rows(values if windows.all_running else values.compress(windows.running(), 0))
        return self._decide(self._framer.add(windows), resting)

    def gap(self, lost: int = 0) -> None:
        """Record a gap in the stream. Neither a window nor a history spans it.

        The pause between bursts is no such gap: their history runs on.
        """
        self.windower.gap(lost)
        if not self.bundle.manifest.signals.bursts:
            self._framer.gap()

    @property
    def rate(self) -> float:
        """The sample rate that the windows are cut for."""
        signals = self.bundle.manifest.signals
        return (signals.rate or 0) * self.windower.window / signals.window

    def correct_clock(self, rate: float | None) -> None:
        """Cut the next windows for a sensor that samples at this rate, if that differs enough."""
        windower = Windower(self.bundle.manifest.signals, rate)
        if windower.window != self.windower.window:
            windower.count, self.windower = self.windower.count, windower
            self._framer.gap()
            self.latch = Latch(self.latch.delays)
            self._start_tracking()

    def stop(self) -> None:
        """Record that the machine is known to be at rest, though its windows do not say so."""
        self.transients.stop()
        self.latch.interrupt()

    def flush(self) -> Decisions:
        """End the stream, and decide on the cycle that was waiting for the next to start."""
        return self._decide(self._framer.flush())

    def _start_tracking(self) -> None:
        if averages := self.bundle.manifest.averages:
            self.tracker = AverageBank(averages)
        elif tracking := self.bundle.manifest.tracking:
            self.tracker = self.tracker or ResidualTracker(tracking)

    def _mark_stuck_overlap(self, windows: ScreenedWindows) -> None:
        """Mark windows as faulty while they may still hold samples of a stuck sensor.

        The sensor recovered at some time within a hop of its last stuck window.
        """
        signals = self.bundle.manifest.signals
        if signals.bursts or not (any(windows.faults) or windows.samples[0] < self._recovered_at):
            return
        for index, window in enumerate(windows):
            if window.fault and window.fault.cause == "stuck":
                self._stuck = window.fault
                self._recovered_at = window.sample + signals.hop + signals.window - 1
            elif window.sample < self._recovered_at and window.state is State.RUNNING:
                windows.states[index], windows.faults[index] = State.SENSOR_FAULT, self._stuck

    def _append_rows(self, rows: Floats) -> None:
        old = max(len(self._rows) - self.bundle.manifest.framing.history, 0)
        self._rows = np.concatenate([self._rows[old:], rows])
        self._dropped += old

    def _decide(self, framed: FramedWindows, resting: Array | None = None) -> Decisions:
        windows, count = framed.windows, len(framed.windows.states)
        scores, tops, outputs, doubt = np.zeros(0), np.zeros(0, int), None, None
        if len(framed.last):
            scores, doubt, outputs = self._score(framed, resting)
            scores, tops = scores / self._threshold_factor, outputs.contribution.argmax(axis=1)
        scored = places = np.arange(len(scores))
        unusable = ~np.isfinite(scores)
        if len(scores) < count:
            (scored,) = windows.running().nonzero()
            scores = _spread(scores, scored, count, np.nan)
            tops, places = _spread(tops, scored, count, 0), _spread(places, scored, count, 0)
        for index in scored[unusable].tolist():
            windows.states[index], windows.faults[index] = State.SENSOR_FAULT, MODEL_FAULT
            scores[index] = np.nan
        if doubt is not None:
            for index in scored[(doubt[:, 0] > 1) & (scores[scored] <= 1)].tolist():
                windows.states[index], scores[index] = State.UNFAMILIAR, np.nan
        decisions = Decisions(windows, self._names, scores, tops, places, outputs)
        self._update_alarm(decisions)
        return decisions

    def _score(
        self, framed: FramedWindows, resting: Array | None
    ) -> tuple[Array, Array | None, ModelOutputs]:
        """Return each scored window's score, the model's doubt if it has any, and the outputs."""
        last, size = framed.last - self._dropped, self._batch
        found = self._run(last[:size], framed.depth[:size])
        if len(last) > size:
            parts = (slice(at, at + size) for at in range(size, len(last), size))
            others = [self._run(last[part], framed.depth[part]) for part in parts]
            found = {name: np.concatenate([p[name] for p in (found, *others)]) for name in found}
        scores, contribution = self.bundle.scores(found), found["contribution"]
        if resting is not None:  # such a channel is not judged, and explains no other
            features = self._context.start
            contribution[:, :features] *= ~resting
            scores = contribution.max(axis=1).astype(float) ** 0.25 / self._threshold
            found["residual"][:, :features] *= ~resting
            found["residual"][resting.any(axis=1), features:] = 0
        if self.tracker and (count := np.count_nonzero(finite := np.isfinite(scores))):
            rows = slice(None) if count == len(scores) else finite
            scores[rows], contribution[rows] = self._with_tracking(
                scores[rows], contribution[rows], found["residual"][rows]
            )
        outputs = ModelOutputs(
            found["values"], contribution, found["expected"], found.get("forecast")
        )
        return scores, found.get("doubt"), outputs

    def _with_tracking(
        self, scores: Array, contribution: Floats, residuals: Floats
    ) -> tuple[Array, Floats]:
        """Put the tracker's score and its reasons in place of the graph's, where it is higher."""
        assert self.tracker
        features, factor = self._context.start, self._threshold_factor
        if isinstance(self.tracker, AverageBank):
            errors = self.tracker.track(residuals, factor * self._threshold)
            if errors.shape[1] > features:
                errors = np.maximum.reduce(errors.reshape(len(errors), -1, features), axis=1)
            bounded = errors = np.minimum(errors, MOST_ERROR)
        else:
            errors = self.tracker.track(residuals, scores <= factor, factor * self._threshold)
            bounded = errors.clip(0, MOST_ERROR)
        worst = np.maximum.reduce(errors, axis=1) / self._threshold
        if not np.count_nonzero(higher := worst > scores):
            return scores, contribution
        tracked = np.zeros(contribution.shape, contribution.dtype)
        tracked[:, :features] = np.square(np.square(bounded))
        return np.fmax(scores, worst), np.where(higher[:, None], tracked, contribution)

    def _run(self, last: Array, depth: Array) -> dict[str, Floats]:
        """Run the graph on some frames, and return its outputs with a row for each window."""
        framing = self.bundle.manifest.framing
        inputs = gather(self._rows, last, depth, framing)
        outputs = dict(self.backend.run(inputs))
        forecast = outputs.pop("forecast", None)
        if framing.kind == "cycle-rows":
            real = np.arange(framing.history) < depth[:, None]
            return {name: array[real] for name, array in (outputs | {"values": inputs}).items()}
        found = {name: array[:, 0] for name, array in outputs.items()}
        if framing.kind == "sliding":
            found["values"] = inputs[:, -1].copy()
        else:
            found["values"] = np.array(
                [rows[:n].mean(axis=0) for rows, n in zip(inputs, depth, strict=True)]
            )
        return found if forecast is None else found | {"forecast": forecast}

    def _update_alarm(self, decisions: Decisions) -> None:
        """Pass the windows through the alarm logic in turn, and note its level after each."""
        windows, outputs, latch = decisions.windows, decisions.outputs, self.latch
        signals, alarms = self.bundle.manifest.signals, decisions.alarms
        points, ignored = self._operating_points(decisions), self._in_partial_cycle(decisions)
        if not (points or ignored) and latch.passes_over(decisions.scores):
            alarms += [latch.level] * len(decisions.scores)
            return
        for index, score in enumerate(decisions.scores.tolist()):
            if score != score:  # it was not judged
                if windows.states[index] is State.STOPPED:
                    self.transients.stop()
                elif windows.states[index] is State.UNFAMILIAR:
                    self.transients.leave()
                if not ((fault := windows.faults[index]) and fault.is_passing):
                    latch.interrupt()
            elif index not in ignored:
                if points and self.transients.update(score, points[index]):
                    latch.interrupt(self.transients.kept_windows - 1)
                if (event := latch.update(score)) and outputs:
                    row = (
                        column[decisions.places[index]]
                        for column in outputs[:3]
                        if column is not None
                    )
                    decisions.events[index] = event, explain(signals, *row)
            alarms.append(latch.level)

    def _operating_points(self, decisions: Decisions) -> list[list[float]]:
        """Return each window's running level and context. Cycles move, and have no transients."""
        signals = self.bundle.manifest.signals
        if signals.cycle or not (decisions.outputs and (signals.running or signals.context)):
            return []
        context = decisions.outputs.values[decisions.places, self._context]
        return list(np.column_stack([decisions.windows.running_levels, context]).tolist())

    def _in_partial_cycle(self, decisions: Decisions) -> set[int]:
        """Return the windows that may be in a first cycle that was joined midway.

        A cycle id does not say how far that cycle had got, so it raises no alarm.
        """
        manifest = self.bundle.manifest
        if (
            not (manifest.signals.cycle_id and decisions.outputs)
            or manifest.framing.kind == "cycle"
        ):
            return set()
        early = (
            decisions.outputs.values[decisions.places, CYCLE_TIME] <= manifest.bounds.longest_cycle
        )
        return set(np.flatnonzero(early & (decisions.windows.cycles == 0)).tolist())


def _spread(values: Array, places: Array, count: int, fill: float) -> Array:
    """Return `count` values: these at their places, and `fill` at the others."""
    spread = np.full(count, fill, values.dtype)
    spread[places] = values
    return spread
