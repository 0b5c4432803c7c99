"""Feeds the learner of an asset with `learn = true`, and keeps its rows across a restart."""

import random
import time
from collections import deque
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from judder.common.errors import InputError
from judder.edge.bundle.manifest import Manifest
from judder.edge.daemon.alarms.point_reporter import PointReporter
from judder.edge.daemon.batch import SampleBatch
from judder.edge.daemon.lineage import Step
from judder.edge.daemon.mqtt.payloads import AlarmCondition, LearningState
from judder.edge.daemon.site import AssetConfig
from judder.edge.daemon.store.files import StateFiles
from judder.edge.daemon.watchers.data import unwatched
from judder.edge.decisions import Decision
from judder.edge.diagnosis.recent_samples import RecentSamples
from judder.edge.dsp.signals import Signals
from judder.edge.dsp.windows import FeatureRows, Windower
from judder.edge.learning.learner import Judgement, Learner, Lesson
from judder.edge.learning.signals import Roles
from judder.edge.stream import StreamLayout
from judder.firmware_bridge.health.bursts import BurstLength

BLOB, BASELINE_KEY = "quarantine", "baseline"
TROUBLES = ("anomaly", "limit", "diagnosis")  # kinds of alarm, during which nothing is learned
FIRST_BURSTS = 3  # which show how long a burst is
SAVE_EVERY_S, SAVE_SHARE = (2.0, 3600.0), 0.1  # a kill loses this share of the run, within these
SAVING_S = 0.3  # of the disk's time, which each asset is given
OVERDUE = 4  # first baselines' worth of running, after which it is an alarm that none was learned


class DueLesson(NamedTuple):
    """A lesson that waits for a child process, with the samples for its health check."""

    lesson: Lesson
    recent: RecentSamples


class SelfLearningWatcher:
    """The watcher that takes the detector's rows, or cuts its own while there is no detector.

    `manifest` is that of the last bundle, if any. After a `repair` it only lends its signals.
    The more `assets` the device has, the fewer rows each keeps, and the less often it saves.
    """

    def __init__(
        self, config: AssetConfig, stream: StreamLayout, reporter: PointReporter,
        files: StateFiles, manifest: Manifest | None, repair: Step | None, assets: int = 1,
    ) -> None:  # fmt: skip
        if manifest and manifest.model != "auto":
            raise InputError(f"learn: only the model auto can, and its bundle is {manifest.model}")
        self._config, self._stream, self._reporter = config, stream, reporter
        self._blob, self.repair = files.blob(reporter.point.key, BLOB), repair
        self._manifest = None if repair else manifest
        self.roles = Roles.of(config, stream, config.context, config.running)
        self._recent = RecentSamples(config, stream, manifest.signals if manifest else None)
        self._learner: Learner | None = None
        self._windower: Windower | None = None
        self._alarm: unwatched.UnwatchedAlarm | None = None
        self._batches: deque[tuple[int, float]] = deque(maxlen=64)  # the size and date of each
        self._started_at = self._saved_at = time.monotonic()
        self._refusal, self._least_s = "", max(SAVE_EVERY_S[0], SAVING_S * assets)
        self._assets, self._pace = assets, random.uniform(0.5, 1)  # so that not all save at once
        self.due: DueLesson | None = None
        self.keys: Collection[str] = (unwatched.KEY,)
        self._too_far: AlarmCondition | None = None
        if manifest or not stream.burst_every:
            self._start(manifest.signals if manifest else self.roles.signals(config, stream))
        self._show()

    @property
    def samples_needed(self) -> int:
        return self._windower.samples_needed if self._windower else 1 << 30

    @property
    def is_troubled(self) -> bool:
        return any(alarm.kind in TROUBLES for alarm in self._reporter.machine.active().values())

    def push(self, batch: SampleBatch) -> None:
        self._recent.push(batch.columns, batch.size, batch.broken or bool(self._stream.burst_every))
        self._batches.append((batch.size, batch.date))
        if not self._learner and len(self._batches) >= FIRST_BURSTS:
            burst = BurstLength.of(np.array([size for size, _ in self._batches]))
            self._start(self.roles.signals(self._config, self._stream, burst))
        if self._too_far:
            self._reporter.report(BASELINE_KEY, self._too_far)
            self._too_far = None
        if self._learner and self._windower and self._alarm:
            self._record(batch, self._learner, self._windower, self._alarm)
        run_s = time.monotonic() - self._started_at
        every_s = min(max(SAVE_SHARE * run_s, self._least_s), SAVE_EVERY_S[1])
        if time.monotonic() - self._saved_at >= self._pace * every_s:
            self.save()

    def push_rows(self, rows: FeatureRows, decisions: Sequence[Decision]) -> None:
        """Take rows that the detector has judged."""
        self._add(rows, Judgement.of([d.alarm for d in decisions], [d.state for d in decisions]))

    def refuse(self, why: str) -> bool:
        """Take note that the due lesson was not learned, and tell whether that is news."""
        assert self._learner
        self._learner.refuse()
        is_news, self._refusal, self.due = not self._refusal, why, None
        self._show()
        self._reporter.publish_state()
        return is_news

    def save(self) -> None:
        self._saved_at = time.monotonic()
        if self._learner:
            self._blob.save(self._learner.encode(self._epoch))

    def close(self) -> None:
        self.save()
        self._reporter.set_learning(None)

    @property
    def _epoch(self) -> int:
        return self.repair.number if self.repair else 0

    def _start(self, signals: Signals) -> None:
        learner = self._learner = Learner(signals, self._manifest, self._assets)
        self._blob.load(lambda data: learner.restore(data, self._epoch))
        if not learner.progress:
            self._windower = Windower(signals)
            self._alarm = unwatched.UnwatchedAlarm(
                self._reporter, self._stream, self._config.unwatched_after, signals.hop
            )
        elif (feature := learner.progress.taught_too_far(len(signals.features))) is not None:
            name, self.keys = signals.features[feature], (*self.keys, BASELINE_KEY)
            words, unit = signals.describe(name)
            text = (
                f"lessons have moved {words} by {learner.progress.moved[feature]:+.2g}{unit} from "
                "its first baseline; inspect it, then undo them or give the verdict repaired"
            )
            self._too_far = AlarmCondition(
                kind="anomaly", cause="baseline", text=text, channel=signals.channel_of(name)
            )

    def _record(
        self, batch: SampleBatch, learner: Learner, windower: Windower,
        alarm: unwatched.UnwatchedAlarm,
    ) -> None:  # fmt: skip
        """Cut the rows of a first baseline. If none comes of them for long, that is an alarm."""
        if batch.broken:
            windower.gap(batch.first - windower.count)
        is_whole = False
        for rows in windower.push(batch.columns, batch.local_date):
            is_whole |= not rows.missing.any(axis=1).all()
            self._add(learner.with_stops(rows, windower.signals), Judgement())
        if learner.running_rows >= OVERDUE * learner.schedule.first and not self.due:
            why = self._refusal or "it has not run for long enough without an alarm"
            alarm.raise_now("not-learned", f"it has no baseline, since {why}")
        elif is_whole or self._reporter.has_sensor_alarm or self._reporter.switched_off:
            alarm.reset()
        else:
            alarm.count("no-window", alarm.windows_in(batch), batch, "no window")

    def _add(self, rows: FeatureRows, judgement: Judgement) -> None:
        learner = self._learner
        if not learner or (self.due and not learner.progress):  # nothing would vouch for these
            return
        is_forced = bool(self.repair and self.repair.forced)
        if self.is_troubled and not is_forced:
            judgement = judgement._replace(in_alarm=True)
        is_review = len(rows.samples) >= learner.rows_to_review
        learner.add(rows, judgement)
        if is_review and not learner.progress:
            self._measure_rate(learner)
        if lesson := learner.lesson():
            self.due = self.due or DueLesson(
                lesson.with_samples(self._recent), self._recent.snapshot()
            )
        if is_review:
            self._show()
            self._reporter.publish_state()

    def _measure_rate(self, learner: Learner) -> None:
        """Time the rows of a source that states no rate."""
        sizes, dates = np.transpose(self._batches)
        if not self._stream.rate_hz and not learner.signals.bursts and len(dates) > 2:
            period = float(np.median(np.diff(dates) / sizes[1:]))
            rate = float(f"{1 / period:.3g}") if period >= 1 else None
            learner.signals = replace(learner.signals, rate=rate)

    def _show(self) -> None:
        learner, state = self._learner, LearningState(share=0.0, text="it waits for its first rows")
        if learner and (progress := learner.progress):
            text = f"it has learned {progress.describe(learner.signals)}"
            state = LearningState(
                share=1.0, text=text, steps=progress.steps, known=progress.known,
                hears=tuple(progress.hears),
            )  # fmt: skip
        elif learner:
            share = min(round(learner.waiting / learner.schedule.first, 1), 0.9)
            state = LearningState(share=share, text=f"it has {share:.0%} of its first baseline")
        self._reporter.set_learning(replace(state, refusal=self._refusal or None))
