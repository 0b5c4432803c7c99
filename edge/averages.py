"""Follows each column's residual through a bank of averages, for longer than a graph can see.

A column is seen in several views: its latest row, and each of its averages. All but the slowest are
compared with a baseline of their own, which follows the recent past, so they hear a step. The
slowest is compared with training, so it hears a change at any pace.
"""

import math

import numpy as np

from judder import kernel
from judder.common.arrays import Array
from judder.edge.bundle.manifest import Averages

CLIP = 2.0  # no row counts in an average for more than this many of its limits, or the quickest's
CONFIRMED = 0.8  # an average counts only while the next quicker view shows this share of it
RELEASE = 0.6  # a slow change stays anomalous until it falls below this share of its limit
SETTLING = 3  # half-lives of the slowest average with a baseline, until a stream's are known
STRIDES = 8, 64  # the fewest and the most rows between two moves of the baselines


class AverageBank:
    """The averages and baselines of one stream. Save and restore `state` across a restart.

    Its rows are the averages, the same as this stride began, each view's baseline, which columns
    are held anomalous, and a count.
    """

    def __init__(self, averages: Averages) -> None:
        half_lives, following = np.array(averages.half_lives), averages.baseline_half_lives
        count = self._count = len(half_lives)
        self._rates = (1 - 0.5 ** (1 / half_lives))[:, None, None]
        self._stride = int(np.clip(min(following) / 1.5, *STRIDES))
        self._baseline_rates = 1 - 0.5 ** (self._stride / np.array(following)[:, None])
        self._settled = self._stride * math.ceil(SETTLING * half_lives[-2] / self._stride)
        self._rise, self._fall = np.array([averages.rise, averages.fall])[:, :, None]
        self._graver = self._rise[0] / self._rise[:-1].min(axis=0)
        self._wander = np.array(averages.wander)
        # While a column is anomalous, the quicker views hand it over to the two slowest.
        self._lowest, self._highest = (
            sign * np.array([*[limits[-1]] * (count - 1), averages.wander])
            for sign, limits in ((-1, averages.fall), (1, averages.rise))
        )
        # The view that confirms each. The latest row is noisy, so it need show only half as much.
        self._quicker = np.r_[0, :count]
        self._allowed = np.r_[1, 2, np.ones(count - 1)][:, None, None] / CONFIRMED
        arrays = self._rates, self._baseline_rates, self._rise, self._fall, self._wander
        self._for_kernel = count, self._stride, self._settled, np.concatenate(arrays, axis=None)
        self.state = np.zeros((3 * count + 3, len(self._wander)))

    def track(self, residuals: Array, limit: float) -> Array:
        """Take the next `residuals`, (n, columns), and return errors that count above `limit`."""
        if kernel.native:
            errors = np.empty(residuals.shape)
            residuals = np.ascontiguousarray(residuals, float)
            kernel.native.track(self._for_kernel, residuals, limit, self.state, errors)
            return errors
        found = []
        for rows in self._strides(residuals):
            low, high = self._normal()
            found.append(self._errors(self._views(rows, low, high, limit), low, high, limit))
            self._advance(len(rows), calm=found[-1][-1] <= 1)
        return np.asarray(limit * np.concatenate(found))

    def departures(self, residuals: Array, every: int) -> Array:
        """Take healthy residuals, and return each view less its baseline at every so many rows."""
        found = []
        for rows in self._strides(residuals):
            low, high = self._normal()
            first = -int(self.state[-1, 0]) % every
            views = self._views(rows, low, high, math.inf)[:, first::every]
            found.append(views - np.minimum(np.maximum(views, low), high))
            self._advance(len(rows), calm=True)
        return np.concatenate(found, axis=1)

    def notable_drift(self) -> list[tuple[int, float]]:
        """Return each column that has moved a third of the way to its slow limit, and how far."""
        moved = self.state[-4]
        notable = np.abs(moved) > self._rise[-1, 0] / 3
        return [(int(i), float(f"{moved[i]:.2g}")) for i in np.flatnonzero(notable)]

    def _strides(self, residuals: Array) -> list[Array]:
        """Cut the rows where the baselines move, which does not depend on how they arrived."""
        first = self._stride - int(self.state[-1, 0]) % self._stride
        ends = [*range(first, len(residuals), self._stride), len(residuals)]
        return [residuals[start:end] for start, end in zip([0, *ends], ends, strict=False)]

    def _normal(self) -> tuple[Array, Array]:
        """Return the levels below and above which each view departs.

        A new stream may start anywhere that a healthy one wanders. A return from beyond half of
        that range is no departure.
        """
        baselines = self.state[2 * self._count : -2, None]
        if self.state[-1, 0] < self._settled:
            high = np.zeros_like(baselines)
            high[:-1] = self._wander
            return -high, high
        return np.minimum(baselines, self._wander / 2), np.maximum(baselines, -self._wander / 2)

    def _views(self, rows: Array, low: Array, high: Array, limit: float) -> Array:
        """Move the averages on, and return every view after each row: (views, n, columns)."""
        averages, rise, fall = self.state[: self._count], self._rise[1], self._fall[1]
        clipped = np.minimum(np.maximum(rows, low[1] - CLIP * fall), high[1] + CLIP * rise)
        # An average moves only so fast, so that it follows what most rows show and not the spikes.
        began = self.state[self._count : 2 * self._count, None]
        least = np.minimum(began, low[1:]) - CLIP * self._fall[1:]
        most = np.maximum(began, high[1:]) + CLIP * self._rise[1:]
        taken, rates = np.minimum(np.maximum(clipped, least), most), self._rates_now()
        taken[0] = clipped
        views = np.empty((len(self._rise), *rows.shape))
        views[0], views[1:] = rows, _average(taken, rates, averages)
        if (gross := clipped != rows).any():
            # A gross fault is left to the quick views, so that its alarm ends when it does.
            before = np.concatenate([averages[:1], views[1, :-1]])
            gross &= (before > high[1] + limit * rise / 2) | (before < low[1] - limit * fall / 2)
            views[2:] = _average(taken[1:], rates[1:] * ~gross, averages[1:])
        averages[:] = views[1:, -1]
        return views

    def _rates_now(self) -> Array:
        """Return the averages' rates. In a young stream the slowest is the mean of all its rows."""
        young = 1 / (self.state[-1, 0] // self._stride * self._stride + 1)
        if young <= self._rates[-1, 0, 0]:
            return np.asarray(self._rates)
        return np.concatenate([self._rates[:-1], np.minimum(self._rates[-2:-1], young)])

    def _errors(self, views: Array, low: Array, high: Array, limit: float) -> Array:
        """Return each column's largest departure, where 1 is the limit."""
        quicker = views[self._quicker]
        rise = np.minimum(views - high, (quicker - high) * self._allowed) / (limit * self._rise)
        fall = np.minimum(low - views, (low - quicker) * self._allowed) / (limit * self._fall)
        errors, held = np.maximum(rise, fall), self.state[-2]
        if held.any() or errors.max() > min(1, 1 / limit):
            # What lies beyond the latest row's wide limit is as grave as it is in an average.
            graver = errors[0] * self._graver
            graver = np.minimum(graver, 2 * (graver - self._graver / limit) + 1 / limit)
            slow, order = errors[-1], np.arange(2, views.shape[1] + 2)[:, None]
            crossed = np.maximum(np.maximum.accumulate((slow > 1) * order), held)
            holding = crossed > np.maximum.accumulate((slow < RELEASE) * order)
            errors[0], errors[-1] = np.maximum(errors[0], graver), np.maximum(slow, 1.01 * holding)
            held[:] = holding[-1]
        return np.asarray(errors.max(axis=0, initial=0))

    def _advance(self, rows: int, calm: Array | bool) -> None:
        """Count these rows, and move the baselines at the end of a stride.

        An anomalous column's baselines go only so far, so that a lasting fault stays anomalous.
        """
        self.state[-1] += rows
        if (seen := self.state[-1, 0]) % self._stride:
            return
        averages, began, baselines = self.state[:-3].reshape(3, self._count, -1)
        began[:], level, wander = averages, averages[-3], self._wander
        if seen == self._settled:
            baselines[:] = np.clip(level, -wander, wander)
            baselines[-1] = np.clip(averages[-2], -wander, wander)
        elif seen > self._settled:
            low, high = np.minimum(baselines, self._lowest), np.maximum(baselines, self._highest)
            bounded = np.minimum(np.maximum(averages[0], low), high)
            baselines += self._baseline_rates * (np.where(calm, level, bounded) - baselines)


def _average(rows: Array, rates: Array, start: Array) -> Array:
    """Return exponential averages after each row, (averages, n, columns), from `start` on."""
    if rows.shape[1] == 1:
        return np.asarray(start[:, None] + rates * (rows - start[:, None]))
    decays = np.multiply.accumulate(1 - rates * np.ones((rows.shape[1], 1)), axis=1)
    return np.asarray(decays * (start[:, None] + np.add.accumulate(rates / decays * rows, axis=1)))
