"""Checks a site's state folder, broker and assets for `judder check`."""

import os
import sys
from collections.abc import Callable, Collection, Generator, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

from judder import kernel
from judder.common.errors import InputError, JudderError
from judder.edge.backends.report import check_runtimes
from judder.edge.bundle.file import Bundle
from judder.edge.bundle.machine import MachineBundle
from judder.edge.daemon.asset.model_loading import FittedModel, fit_points
from judder.edge.daemon.asset.setup import bundle_places, fit_forecaster
from judder.edge.daemon.control import client
from judder.edge.daemon.feedback.training_process import check_training_installed
from judder.edge.daemon.lineage import Lineage
from judder.edge.daemon.points import Point
from judder.edge.daemon.site import Site
from judder.edge.daemon.state_folder.inspection import inspect_state
from judder.edge.daemon.store.database import Rows
from judder.edge.daemon.store.files import file_digest
from judder.edge.limits.checker import LimitChecker
from judder.kernel.building import is_wanted

FASTEST_DRIVE_HZ = 100  # a faster source more likely sends a waveform
# "wrong" is a fault in the site file or a bundle; "failed" is one in the environment.
Verdict = Literal["ok", "note", "wrong", "failed"]


class CheckResult(NamedTuple):
    """One line of the output of `judder check`, with a remedy if something needs doing."""

    verdict: Verdict
    subject: str
    text: str
    remedy: str = ""


def result_from_message(
    verdict: Verdict, subject: str, message: str, default_remedy: str
) -> CheckResult:
    """Make a result from a message, whose remedy follows a semicolon if it has one."""
    text, _, remedy = message.partition("; ")
    return CheckResult(verdict, subject, text, remedy or default_remedy)


def check_kernel(site: Site) -> Iterator[CheckResult]:
    """Say which kernel the daemon runs, or would run."""
    running = None
    with suppress(JudderError):  # the check of the sources says why it cannot be reached
        running = (reply := client.ask_about_broker(site.state_dir)) and reply.kernel
    if running and running != kernel.DESCRIPTION:
        remedy = f"here it is {kernel.DESCRIPTION}; look at its JUDDER_KERNEL, and restart it"
        yield CheckResult("note", "kernel", f"the daemon's is {running}", remedy)
    elif kernel.native or not is_wanted():
        yield CheckResult("ok", "kernel", kernel.DESCRIPTION)
    else:
        remedy = f"to take less CPU, install gcc and python3-dev, and run {sys.executable} -m "
        yield CheckResult("note", "kernel", kernel.DESCRIPTION, f"{remedy}judder.kernel")


def check_state_folder(folder: Path) -> Iterator[CheckResult]:
    """Check that the state folder can be written or created."""
    nearest = next(path for path in (folder, *folder.parents) if _exists(path))
    if nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK):
        state = "can be written" if nearest == folder else "will be made"
        yield CheckResult("ok", "state", f"{folder} {state}")
    else:
        remedy = 'run this as the daemon\'s user (sudo -u judder), or change "state_dir"'
        yield CheckResult("failed", "state", f"{folder} cannot be written", remedy)


def check_stored_state(site: Site) -> Generator[CheckResult, None, Rows]:
    """Tell of any damage in the state folder, and return the records of its store."""
    try:
        view = inspect_state(site)
    except (JudderError, OSError) as error:
        yield CheckResult("note", "state", f"could not be looked at: {error}")
        return {}
    for problem in view.problems:
        remedy = "check the disk; the daemon sets damage aside, and tells of it until you empty "
        yield CheckResult("failed", "state", problem, f"{remedy}{site.state_dir / 'damaged'}")
    return view.rows


def check_trusted_keys(site: Site) -> Iterator[CheckResult]:
    """Check the keys, if any, whose bundles the device takes from the broker."""
    if paths := site.device.trusted_keys:
        from judder.edge.daemon.deployment.signing import read_trusted_keys

        try:
            read_trusted_keys(paths)
        except InputError as error:
            yield CheckResult("wrong", "keys", str(error), "name the public key, FILE.pub")
        else:
            yield CheckResult(
                "ok", "keys", f"it takes bundles that are signed by {', '.join(paths)}"
            )


def check_assets(
    site: Site, rows: Rows | None = None, only: Collection[str] = ()
) -> Iterator[CheckResult]:
    """Check each asset's bundles and limits against its sources. `rows` are the store's."""
    if not site.assets:
        yield CheckResult("note", "assets", "there is none", "add [assets.NAME] with its sources")
    if any(site.assets[name].learn for name in only or site.assets):
        try:
            check_training_installed()
        except InputError as error:
            text, _, remedy = str(error).partition(": ")
            yield CheckResult("failed", "learning", text, remedy)
    for name in only or site.assets:
        asset, lineage = site.assets[name], Lineage.read(site.state_dir, name, rows or {})
        subject, path, models = f"asset {name}", bundle_to_run(site, name, lineage), {}
        if asset.bundle or _exists(path):
            models = yield from _check_bundle_file(site, name, path, fit_points)
        elif asset.learn:
            yield CheckResult("note", subject, "has no bundle yet, and will learn one by itself")
        else:
            remedy = f"with the machine healthy, run judder learn --asset {name}"
            yield CheckResult("note", subject, "has no bundle yet", remedy)
        if asset.forecast:
            yield from _check_bundle_file(site, name, Path(asset.forecast.bundle), fit_forecaster)
        for point in (points := site.points(name)):
            place = f"  point {point.name}" if len(points) > 1 else subject
            if len(points) > 1 and not point.is_context:
                yield _describe_point(name, point, place, bool(models) and point.name not in models)
            yield from _check_limits(point, place, models.get(point.name))
        for source in (each for each in asset.sources if all(p.source != each for p in points)):
            if (site.sources[source].rate or 0) > FASTEST_DRIVE_HZ and source not in asset.points:
                text = f"{source} is fast, but only its latest value is held, and it is not judged"
                remedy = f"if it should be, add [assets.{name}.points.{source}]"
                yield CheckResult("note", subject, text, remedy)


def _describe_point(asset: str, point: Point, subject: str, lacks_model: bool) -> CheckResult:
    stream = point.stream
    text = f"{', '.join(stream.paced)} of {point.source}"
    text += f" at {stream.rate_hz:g} Hz" if stream.rate_hz else ""
    text += f", with {', '.join(stream.held)}" if stream.held else ""
    if not lacks_model or point.config.learn:
        return CheckResult("ok", subject, text)
    remedy = f"with the machine healthy, run judder learn --asset {asset} --point {point.name}"
    return CheckResult(
        "note", subject, f"{text}: not judged, as the bundle has no model for it", remedy
    )


def _check_limits(point: Point, subject: str, model: Bundle | None) -> Iterator[CheckResult]:
    try:
        signals = model.manifest.signals if model else None
        for note in LimitChecker(point.config, point.stream, signals).notes:
            yield CheckResult("note", subject, note)
    except InputError as error:
        yield result_from_message("wrong", subject, str(error), "correct it in the site file")


def bundle_to_run(site: Site, asset: str, lineage: Lineage) -> Path:
    """Return a bundle that has been handed over anew, or else the one that the lineage names."""
    places = bundle_places(site, asset)
    digests = {path: file_digest(path) for path in places.values()}
    for place, path in reversed(places.items()):
        last = lineage.last_from(place)
        if digests[path] != (last and last.digest) and (digests[path] or place != "own"):
            return path
    if not (step := lineage.current):
        return site.bundle_path(asset)
    copies = [*(path for path in digests if digests[path] == step.digest), lineage.file(step)]
    return next(filter(_exists, copies), site.bundle_path(asset))


def _check_bundle_file(
    site: Site,
    asset: str,
    path: Path,
    fit: Callable[[Site, str, MachineBundle], dict[str, FittedModel]],
) -> Generator[CheckResult, None, dict[str, Bundle]]:
    """Check one bundle and its backends. Return its models by point, if it fits the asset."""
    subject, remedy = f"asset {asset}", 'correct "bundle", or make one with judder learn or train'
    try:
        fitted = fit(site, asset, bundle := MachineBundle.load(path, light=True))
    except (InputError, OSError) as error:
        cause = str(getattr(error, "strerror", error)).removeprefix(f"{path}: ")
        yield result_from_message("wrong", subject, f"{path}: {cause}", remedy)
        return {}
    models = {point: each.bundle for point, each in fitted.items()}
    kinds = ", ".join(dict.fromkeys(model.manifest.model for model in models.values()))
    yield CheckResult("ok", subject, f"{path} ({kinds}, {bundle.id}) fits")
    for point, model in models.items():
        for step in check_runtimes(model, site.device.backend, site.state_dir / "engines"):
            verdict: Verdict = "failed" if not step.ok else "note" if step.remedy else "ok"
            text = f"{point}: " * (len(models) > 1) + f"{step.name}: {step.text}"
            yield CheckResult(verdict, subject, text, step.remedy)
    return models


def _exists(path: Path) -> bool:
    """Test for a path. Unlike `Path.exists`, it does not raise in a folder we may not enter."""
    return os.access(path, os.F_OK)
