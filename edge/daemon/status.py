"""Publishes the device's retained status: what runs, what is wrong, and the counters."""

import logging
import math
import time
from collections.abc import Callable, Iterable
from typing import get_args

from msgspec.structs import replace

from judder import kernel
from judder.common.version import __version__
from judder.edge.backends.sharing import backend_reasons
from judder.edge.daemon.asset.runner import AssetRunner
from judder.edge.daemon.lateness import Lateness
from judder.edge.daemon.mqtt.outbox import Outbox
from judder.edge.daemon.mqtt.payloads import AssetStatus, QueryKind, Status, timestamp
from judder.edge.daemon.mqtt.publisher import Publisher
from judder.edge.daemon.records.snapshots import SnapshotStore
from judder.edge.daemon.reloading import Reloader
from judder.edge.daemon.site import Site
from judder.edge.daemon.system.systemd import notify
from judder.firmware_bridge.sources import Sources

log = logging.getLogger(__name__)
COUNTERS_INTERVAL_S = 10.0  # how often counters that have changed are sent, unless scores are rarer


class StatusReporter:
    """Gathers the device's status from the daemon's parts, and publishes it when it changes."""

    def __init__(
        self,
        reloader: Reloader,
        sources: Sources,
        outbox: Outbox,
        publisher: Publisher,
        snapshots: SnapshotStore,
        site: Site,
        other_problems: Callable[[], list[str]],
    ) -> None:
        self._reloader, self._sources, self._assets = reloader, sources, reloader.assets
        self._outbox, self._publisher, self._snapshots = outbox, publisher, snapshots
        self._accepts, self._other_problems = site.accepts, other_problems
        self._period_s = max(COUNTERS_INTERVAL_S, site.mqtt.score_interval)
        self._problems: list[str] | None = None
        self._lateness = Lateness(site, self._assets, sources)
        self._last_summary: object = None
        self._sent: Status | None = None
        self._sent_at = -math.inf

    def update(self, checked: Iterable[AssetRunner], stalled_s: float) -> None:
        """Log each new problem and publish any change; one of the counters alone waits its turn.

        Only the `checked` assets are looked at for lateness. `stalled_s` makes them all late.
        """
        self._lateness.update(checked, stalled_s)
        problems, connection = self._find_problems(), self._publisher.connection
        if problems != self._problems:
            for problem in problems:
                if problem not in (self._problems or ()):
                    log.warning("%s", problem)
            self._problems = problems
            notify(f"STATUS={' '.join(problems[0].split()) if problems else 'watching'}")
        if not (connection.connected.is_set() and self._sources.ready):
            return
        changes = self._publisher.connections, self._reloader.reloads, self._reloader.switches
        summary = (changes, problems, backend_reasons())
        if summary != self._last_summary or time.monotonic() - self._sent_at >= self._period_s:
            status = self._build_status(problems)
            if (summary, status) != (self._last_summary, self._sent):
                self._publisher.publish_status(replace(status, time=timestamp()))
            self._last_summary, self._sent, self._sent_at = summary, status, time.monotonic()

    def _find_problems(self) -> list[str]:
        found = [*self._publisher.problems(), *self._outbox.problems(), *self._lateness.problems()]
        return [*found, *self._reloader.problems, *self._other_problems()]

    def _build_status(self, problems: list[str]) -> Status:
        late = self._lateness.seconds
        assets = {
            name: _asset_status(each, late.get(name, 0)) for name, each in self._assets.items()
        }
        sources, outbox = self._sources.counters(), self._outbox
        counters: dict[str, int] = {}
        for group in (*sources.values(), *(asset.counters for asset in assets.values())):
            for name, count in group.items():
                counters[name] = counters.get(name, 0) + count
        counters |= {
            "seq": outbox.seq,
            "seq_resumed_at": outbox.resumed_at,
            "events_waiting": outbox.waiting,
            "events_dropped": outbox.dropped,
            "scores_dropped": self._publisher.scores_dropped,
            "snapshots_lost": self._snapshots.lost,
            "connections": self._publisher.connections,
            "reloads": self._reloader.reloads,
        }
        backends = sorted({asset.backend for asset in assets.values() if asset.backend})
        reasons = [asset.backend_reason for asset in assets.values() if asset.backend_reason]
        return Status(
            online=True,
            version=__version__,
            backend="+".join(backends) or "cpu",
            backend_reason=reasons[0] if reasons else "no bundle is loaded",
            kernel=kernel.DESCRIPTION,
            protocol=self._publisher.connection.protocol,
            problems=tuple(problems),
            counters=counters,
            sources=sources,
            assets=assets,
            accepts=self._accepts,
            answers=get_args(QueryKind),
        )


def _asset_status(asset: AssetRunner, late_seconds: int) -> AssetStatus:
    detector = next(filter(None, (point.detector for point in asset.setup.points)), None)
    return AssetStatus(
        model=asset.reporter.model,
        backend=detector.backend.name if detector else None,
        backend_reason=detector.backend.reason if detector else None,
        counters={
            "windows": sum(point.reporter.windows for point in asset.points),
            "overloads": asset.inbox.overloads,
            "dropped": asset.inbox.dropped,
            "errors": sum(point.errors for point in asset.points),
        },
        drift=asset.drift,
        criticality=asset.setup.config.criticality,
        template=asset.setup.config.template,
        has_limits=asset.setup.has_limits,
        late_seconds=late_seconds,
    )
