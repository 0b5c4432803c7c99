"""Runs the daemon. `Daemon.__init__` follows the data's path, from the sensors to the broker:

    sources ──► inbox ──► watchers ──► reporter ──► outbox ──► publisher
    a thread    └─── a few workers for all assets ─────┬─┘     a thread
    a connection                                     store: two threads write and sync

The main thread only does periodic work: it looks for silent sources, publishes the device's
status, and pings systemd's watchdog.
"""

import logging
import signal
import threading
import time
from collections.abc import Mapping
from contextlib import ExitStack, closing
from itertools import cycle, islice
from pathlib import Path
from typing import TYPE_CHECKING

from judder.common.errors import InputError, JudderError
from judder.edge.daemon.alarms import active
from judder.edge.daemon.asset.point_runner import DeviceParts
from judder.edge.daemon.asset.runner import AssetRunner
from judder.edge.daemon.control.protocol import ControlReply
from judder.edge.daemon.control.server import ControlServer
from judder.edge.daemon.feedback.requests import VerdictQueue
from judder.edge.daemon.mqtt.outbox import Outbox
from judder.edge.daemon.mqtt.payloads import (
    Acknowledgement,
    AssetState,
    DeployRequest,
    Feedback,
    Payload,
    Query,
)
from judder.edge.daemon.mqtt.publisher import Publisher, UnreadableVerdict
from judder.edge.daemon.queries.server import QueryServer
from judder.edge.daemon.records.history_store import HistoryStore
from judder.edge.daemon.records.snapshots import SnapshotStore
from judder.edge.daemon.reloading import Reloader
from judder.edge.daemon.site import Site, load_site
from judder.edge.daemon.state_folder.opening import open_store, reconcile
from judder.edge.daemon.status import StatusReporter
from judder.edge.daemon.store.files import StateFiles
from judder.edge.daemon.store.store import Store
from judder.edge.daemon.system.logs import start_logging
from judder.edge.daemon.system.pool import WorkerPool
from judder.edge.daemon.system.process import (
    HeapTrimmer,
    WakeupPipe,
    lock_state_dir,
    space_out_collections,
)
from judder.edge.daemon.system.stalls import StallMeter
from judder.edge.daemon.system.systemd import Watchdog, notify
from judder.firmware_bridge.block import Block
from judder.firmware_bridge.health.bursts import BurstLength
from judder.firmware_bridge.sources import Sources

if TYPE_CHECKING:
    from judder.edge.daemon.deployment.receiver import DeploymentReceiver
    from judder.edge.daemon.mqtt.sparkplug_node import SparkplugNode

log = logging.getLogger(__name__)
TICK_S = 0.5
# With many assets they take turns: so many have their sources and their lateness looked at in one
# tick, and so many their shelves, lessons and backends.
CHECKS_A_TICK, CHORES_A_TICK = 256, 50
CONNECT_WAIT_S = 0.2  # how long READY=1 waits for a broker, so that the first scores have a link
SUBSCRIBING_S, SUBSCRIBING_TICK_S = 2.0, 0.02  # a faster tick until it is first online
DRAIN_TIMEOUT_S = 5.0  # at a stop, for the samples that still wait
STOP_SIGNALS = (signal.SIGTERM, signal.SIGINT)


def run(path: Path) -> None:
    """Run the daemon for the site file at `path`, until a signal stops it."""
    start_logging()
    wakeup = WakeupPipe()
    with wakeup.catch_signals(signal.SIGHUP, *STOP_SIGNALS), ExitStack() as stack:
        site = load_site(path)
        space_out_collections(len(site.assets))
        stack.enter_context(lock_state_dir(site.state_dir))
        Daemon(path, site, wakeup, stack).serve()


class Daemon:
    """Connects the sources, the assets, the outbox and the publisher, and keeps them running."""

    def __init__(self, path: Path, site: Site, wakeup: WakeupPipe, stack: ExitStack) -> None:
        """Build and start every part. `stack` stops them, in the order that the data flows."""
        self._site, self._wakeup, self._heap = site, wakeup, HeapTrimmer()
        self._stalls = StallMeter()
        device, state_dir = site.device, site.state_dir

        # The parts are built from the end of the data's path to its start.
        # 5. The store holds all that has to outlast a restart, with large files beside it.
        store = stack.enter_context(closing(open_store(site)))
        files = self._files = stack.enter_context(closing(StateFiles(store)))
        self._history = stack.enter_context(closing(HistoryStore(files, site.point_keys)))
        self._snapshots = SnapshotStore(state_dir / "snapshots", device.snapshots_mb * 1e6)
        stack.callback(self._snapshots.close)

        # 4. An alarm's event waits in the outbox, and goes into its asset's history.
        #    The publisher sends scores and states, and each event until the broker accepts it.
        outbox = Outbox(store, device.id, device.outbox_events, self._history.add_event)
        reconcile(outbox, self._history.assets)
        publisher = Publisher(site, outbox, wakeup.wake, self._receive, self._publish_state)
        self._outbox, self._publisher, self._sparkplug = (
            outbox,
            publisher,
            _sparkplug_node(site, store),
        )

        # 1. Sources read the sensors. `_deliver` puts each block into its assets' inboxes.
        sources = self._sources = Sources(
            site.sources, publisher.connection, self._deliver, self._update_source_alarms,
            self._samples_wanted,
        )  # fmt: skip

        # 2 and 3. Workers take the batches from each asset's inbox and pass them to their point's
        #    watchers: the detector, the limits, the history and the forecaster.
        parts = DeviceParts(
            sources.monitors, files, outbox, self._publish, self._snapshots, self._history.assets,
            WorkerPool(),
        )  # fmt: skip
        self._reloader = Reloader(path, site, files, publisher.retain)
        self._assets = self._reloader.start(
            lambda name, setup: AssetRunner(site, name, setup, parts)
        )

        # Around that path: verdicts, deployments, control, queries and the status.
        self._assets_by_source: dict[str, list[str]] = {source: [] for source in site.sources}
        for name, asset in site.assets.items():
            for source in asset.sources:
                self._assets_by_source[source].append(name)
        channels = {name: source.channels for name, source in site.sources.items()}
        self._verdicts = {n: VerdictQueue(n, self._reloader, outbox, files) for n in site.assets}
        self._control = ControlServer(
            state_dir,
            channels,
            self._reloader.reload,
            self._give_verdict,
            self._broker_problems,
            self._write_history,
            self._describe_state,
            self._troubles,
        )
        self._queries = QueryServer(self._reloader, publisher, files, site.mqtt.queries)
        self._deployments = _deployment_receiver(site, self._reloader, store, self._verdicts)
        self._status = StatusReporter(
            self._reloader, sources, outbox, publisher, self._snapshots, site, self._other_problems
        )
        self._checks, self._chores = cycle(self._assets.values()), cycle(self._assets)
        self._has_bursts = any(source.burst_every for source in site.sources.values())
        self._start(stack)

    def _deliver(self, block: Block) -> None:
        for name in self._assets_by_source[block.source]:
            self._assets[name].inbox.put(block)
        for tap in self._control.taps:
            tap.put(block)

    def _publish(self, topic: str, payload: Payload, retain: bool) -> None:
        self._publisher.publish(topic, payload, retain)
        asset = topic.partition("/")[0]
        if isinstance(payload, AssetState):
            self._history.add_state(asset, payload)
        if self._sparkplug:
            self._sparkplug.update(asset, payload)

    def _publish_state(self, asset: str) -> None:
        if asset in self._assets:  # it may have left the site file
            self._assets[asset].reporter.publish_state()

    def _samples_wanted(self, source: str) -> int:
        if self._control.taps:  # a command that listens in times the samples by their arrival
            return 0
        return min(
            (
                self._assets[name].inbox.samples_wanted(source)
                for name in self._assets_by_source[source]
            ),
            default=0,
        )

    def _update_source_alarms(self, source: str) -> None:
        for name in self._assets_by_source[source]:
            self._check_sources(self._assets[name])

    def _check_sources(self, asset: AssetRunner) -> None:
        if not self._stalls.seconds():  # or else the next tick does
            asset.source_alarms.update()

    def _broker_problems(self) -> list[str]:
        connected = self._publisher.connection.connected.is_set()
        found = self._publisher.problems() or ["it has not connected yet"] * (not connected)
        return found + (self._sparkplug.problems() if self._sparkplug else [])

    def _state_problems(self) -> list[str]:
        parts = self._files.store, self._files, self._history, self._snapshots
        return [problem for part in parts for problem in part.problems()]

    def _other_problems(self) -> list[str]:
        sparkplug = self._sparkplug.problems() if self._sparkplug else []
        return [*self._state_problems(), *self._control.problems, *sparkplug]

    def _write_history(self) -> list[str]:
        return self._history.write_all(check=True) + self._files.store.damage.problems()

    def _describe_state(self) -> ControlReply:
        """Bring the files up to date and check them, for `judder check` or a backup."""
        for asset in self._assets.values():
            asset.save_memory()
        self._files.flush()
        self._files.check(self._site.state_dir)
        self._history.write_all(check=True)
        self._files.store.check()
        return ControlReply(
            lines=self._state_problems(), records=[*self._files.store.rows().items()]
        )

    def _troubles(self, asset: str, seconds: float) -> list[str]:
        return self._assets[asset].reporter.troubles(seconds) if asset in self._assets else []

    def _give_verdict(self, asset: str, request: Feedback) -> list[str]:
        if asset not in self._verdicts:
            raise InputError(f'the running daemon has no asset "{asset}"; restart it')
        return self._verdicts[asset].give(request)

    def _receive(self, asset: str, request: Payload | UnreadableVerdict) -> None:
        if isinstance(request, Feedback):
            self._verdicts[asset].give_later(request)
        elif isinstance(request, UnreadableVerdict):
            self._assets[asset].reporter.report_refusal(request.id, request.why)
        elif isinstance(request, Acknowledgement):
            self._assets[asset].reporter.acknowledge(request.alarm_id, request.by)
        elif isinstance(request, Query):
            self._queries.receive(request)
        elif isinstance(request, DeployRequest) and self._deployments:
            self._deployments.receive(asset, request)

    def serve(self) -> None:
        """Do the periodic work and handle signals until told to stop."""
        watchdog, started = Watchdog(), time.monotonic()
        notify("READY=1")
        log.info("%s: watching %s", self._site.device.id, ", ".join(self._assets) or "no asset")
        while True:
            self._do_periodic_work()
            watchdog.ping_if_due(self._all_progressing)
            subscribing = time.monotonic() - started < SUBSCRIBING_S and not self._sources.ready
            tick_s = min(SUBSCRIBING_TICK_S if subscribing else TICK_S, watchdog.interval_s)
            signals = self._wakeup.wait(tick_s)
            if self._wakeup.crash:
                raise JudderError(self._wakeup.crash)
            if signals.intersection(STOP_SIGNALS):
                notify("STOPPING=1")
                return
            if signal.SIGHUP in signals:
                threading.Thread(target=self._reload, name="reload", daemon=True).start()

    def _do_periodic_work(self) -> None:
        stalled_s = self._stalls.tick()
        for asset in self._assets.values():
            asset.inbox.release_if_waiting()
            asset.read_held_limits()
        self._sources.repeat_held_values()
        count = len(self._assets) if stalled_s else min(len(self._assets), CHECKS_A_TICK)
        for asset in (checked := list(islice(self._checks, count))):
            self._check_sources(asset)
        if self._has_bursts:
            self._expect_bursts()
        self._heap.trim_if_due()
        self._files.retry_if_due()
        self._history.write_if_due()
        self._status.update(checked, stalled_s)
        self._publisher.repeat_if_due()
        for name in islice(self._chores, min(len(self._assets), CHORES_A_TICK)):
            self._verdicts[name].do_periodic_work()
            for model in self._assets[name].setup.models:
                if model.backend.failure:
                    raise model.backend.failure

    def _expect_bursts(self) -> None:
        """Tell each pacing source the length of the bursts that its assets' bundles know."""
        lengths: dict[str, BurstLength] = {}
        for point in (point for asset in self._assets.values() for point in asset.points):
            if length := point.setup.burst_length:
                lengths[point.source] = length
        for name, monitor in self._sources.monitors.items():
            monitor.expect_bursts(lengths.get(name))

    def _all_progressing(self) -> bool:
        stalled = [name for name, asset in self._assets.items() if not asset.is_progressing()]
        if stalled:
            log.warning("%s: makes no progress", ", ".join(stalled))
        return not stalled

    def _reload(self) -> None:
        self._reloader.reload()
        self._wakeup.wake()

    def _start(self, stack: ExitStack) -> None:
        store, why = self._files.store, "the asset was taken out of the site file"
        for name in {key[1] for key in store.rows() if key[0] == active.KIND} - self._assets.keys():
            with store.transaction():
                for key in (alarms := active.ActiveAlarms(name, self._outbox)).by_key:
                    alarms.clear(key, why, even_if_shelved=True)
            self._publisher.retain(f"judder/{self._site.device.id}/{name}/state", b"")
        stack.callback(self._publisher.stop)
        if self._sparkplug:
            stack.callback(self._sparkplug.stop)
            self._sparkplug.connection.start()
        stack.callback(self._stop_assets)
        for verdicts in self._verdicts.values():
            stack.callback(verdicts.stop)
        stack.callback(self._control.stop)
        for asset in self._assets.values():
            asset.start()
        self._expect_bursts()
        self._publisher.start()
        self._sources.start()
        self._control.start()
        self._history.check_later()
        self._files.flush()
        self._publisher.connection.tried.wait(CONNECT_WAIT_S)

    def _stop_assets(self) -> None:
        for asset in self._assets.values():
            asset.inbox.close()
        self._sources.stop()
        deadline = time.monotonic() + DRAIN_TIMEOUT_S
        for asset in self._assets.values():
            asset.join(deadline - time.monotonic())
            for model in asset.setup.models:
                model.backend.close()


# These two import their libraries only for a site that uses them.
def _sparkplug_node(site: Site, store: Store) -> "SparkplugNode | None":
    if not site.sparkplug:
        return None
    from judder.edge.daemon.mqtt.sparkplug_node import SparkplugNode

    return SparkplugNode(site, store)


def _deployment_receiver(
    site: Site, reloader: Reloader, store: Store, verdicts: Mapping[str, VerdictQueue]
) -> "DeploymentReceiver | None":
    if not site.device.trusted_keys:
        return None
    from judder.edge.daemon.deployment.receiver import DeploymentReceiver

    return DeploymentReceiver(
        site, reloader, store, lambda name, task: verdicts[name].run_between(task)
    )
