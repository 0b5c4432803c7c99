"""Follows each column's residual over hours and weeks, which is longer than a graph can see.

Two averages are kept. The shorter smooths the residual. The longer is a baseline that follows slow
harmless change, such as a season or a bearing that runs in. The baseline has fixed bounds, and it
stands still while the score is above the threshold, so it cannot absorb a fault.
"""

import numpy as np

from judder.common.arrays import Array
from judder.edge.bundle.manifest import Tracking

# Of one piece, so that the powers of a decay stay within the range of a double.
MOST_HALF_LIVES, MOST_ROWS = 500, 1024
FEW_ROWS = 3  # so few are quicker one by one


class _ExponentialAverage:
    """Computes the exponential averages of many rows at once, with a half-life for each column."""

    def __init__(self, half_lives: tuple[float, ...]) -> None:
        self.rate = 1 - 0.5 ** (1 / np.array(half_lives))
        self._decays = np.ones((0, len(half_lives)))

    def decays(self, count: int) -> Array:
        """Return the share of a value that is left after 0, 1, 2… rows, as (count, columns)."""
        if count > len(self._decays):
            self._decays = np.maximum(1 - self.rate, 1e-100) ** np.arange(count)[:, None]
        return self._decays[:count]

    def after_each(self, values: Array, start: Array) -> Array:
        """Return the average after each row of `values`, which was `start` before them."""
        decays = self.decays(len(values))
        sums = np.add.accumulate(values / decays)
        return np.asarray(decays * ((1 - self.rate) * start + self.rate * sums))


class ResidualTracker:
    """The two averages of one stream. Save and restore `state` to carry them over a restart."""

    def __init__(self, tracking: Tracking) -> None:
        self._average = _ExponentialAverage(tracking.half_lives)
        self._baseline = _ExponentialAverage((tracking.baseline_half_life,) * len(tracking.start))
        self._above, self._below = np.array(tracking.gain_above), np.array(tracking.gain_below)
        self._lowest, self._highest = np.array(tracking.lowest), np.array(tracking.highest)
        self.state = np.array([tracking.start, tracking.start])  # the average, and the baseline
        self._adapting = True
        shortest = min(*tracking.half_lives, tracking.baseline_half_life)
        self._longest = int(np.clip(MOST_HALF_LIVES * shortest, 1, MOST_ROWS))

    def track(self, residuals: Array, may_adapt: Array, limit: float) -> Array:
        """Take the graph's next `residuals`, (n, columns), and return each column's errors.

        The baseline moves after a row that `may_adapt`, if none of its errors exceeds `limit`. That
        seldom changes from one row to the next, so each piece is computed as if it did not, and is
        cut where it does.
        """
        errors, start, size = np.empty(residuals.shape), 0, self._longest
        while len(residuals) - start > FEW_ROWS:
            average, baseline = self.state
            averages = self._average.after_each(residuals[start : start + size], average)
            moved = before = baseline[None]
            if self._adapting:
                moved = self._moved_baselines(averages, baseline)
                averages, before = averages[: len(moved)], np.concatenate([before, moved[:-1]])
            found = self._errors(averages, before)
            adapts = may_adapt[start : start + len(found)] & (found.max(axis=1) <= limit)
            (changes,) = (adapts != self._adapting).nonzero()
            if count := int(changes[0]) if len(changes) else len(found):
                errors[start : start + count] = found[:count]
                self.state = np.array([averages[count - 1], moved[:count][-1]])
            self._adapting ^= bool(len(changes))
            start, size = start + count, min(2 * count + 8, self._longest)
        for row in range(start, len(residuals)):
            errors[row] = self._track_row(residuals[row], may_adapt[row], limit)
        return errors

    def _track_row(self, residual: Array, may_adapt: bool, limit: float) -> Array:
        """Take one row. This is the rule that `track` applies to many rows at once."""
        average, baseline = self.state
        average = average + self._average.rate * (residual - average)
        errors = self._errors(average, baseline)
        self._adapting = bool(may_adapt and errors.max() <= limit)
        if self._adapting:
            baseline = self._bounded(baseline + self._baseline.rate * (average - baseline))
        self.state = np.array([average, baseline])
        return errors

    def _errors(self, averages: Array, baselines: Array) -> Array:
        """Return the errors. A fall back to the trained level is none, whatever the baseline."""
        rise, fall = averages - baselines, np.minimum(baselines, 0) - averages
        return np.asarray(np.maximum(rise * self._above, fall * self._below))

    def _bounded(self, baselines: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(baselines, self._lowest), self._highest))

    def _moved_baselines(self, averages: Array, baseline: Array) -> Array:
        """Return the baseline after each row, for as many rows as no column meets both bounds."""
        free = self._baseline.after_each(averages, baseline)
        # Whatever a bound has cut off stays cut off, and decays as the rest does.
        decays = self._baseline.decays(len(averages))
        over, under = (
            decays * np.maximum.accumulate(np.maximum(excess, 0) / decays)
            for excess in (free - self._highest, self._lowest - free)
        )
        moved = free - over + under
        beyond = (moved > self._highest + 1e-9) | (moved < self._lowest - 1e-9)
        both = (beyond | (over > 0) & (under > 0)) & (self._lowest < self._highest)
        count = max(int(both.any(axis=1).argmax()), 1) if both.any() else len(moved)
        return self._bounded(moved[:count])

    def notable_drift(self) -> list[tuple[int, float]]:
        """Return each column whose baseline has used a tenth of its room, with that baseline."""
        baseline = self.state[1]
        notable = (baseline > self._highest / 10) | (baseline < self._lowest / 10)
        return [(int(i), float(f"{baseline[i]:.2g}")) for i in np.flatnonzero(notable)]
