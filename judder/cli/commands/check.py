"""`judder check` tests a site's set-up, and prints each result with its remedy."""

from collections.abc import Iterator
from itertools import chain
from typing import Annotated

import typer
from msgspec.structs import replace

from judder.cli.flags import SiteFile
from judder.commissioning import broker_checks, site_checks, source_checks
from judder.commissioning.recorder import chosen_assets
from judder.common.errors import InputError, JudderError
from judder.edge.daemon.site import Site, load_site
from judder.service.settings import ServiceFile, described_in, load_service

STATUS_LABELS = {"ok": "ok", "note": "note", "wrong": "FAIL", "failed": "FAIL"}


def command(
    config: SiteFile,
    asset: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help='Only these, with their sources; "feed-*" is a pattern.'),
    ] = None,
    send_test: Annotated[
        bool, typer.Option("--send-test", help="Send a test message to each [[notify]].")
    ] = False,
) -> None:
    """Check a site's file, bundles, ports, broker and backend, and say what to do about each."""
    has_device, has_service = described_in(config)
    site = load_site(config) if has_device else None
    service = load_service(config) if has_service or send_test else None
    results = chain(
        [site_checks.CheckResult("ok", "site", f"{config} is valid")],
        _check_device(site, chosen_assets(site, config, asset) if asset else []) if site else (),
        _check_service(service, is_optional=has_device and not send_test, send_test=send_test)
        if service
        else (),
    )
    failures = []
    for result in results:
        print(f"{STATUS_LABELS[result.verdict]:5} {result.subject:18} {result.text}", flush=True)
        if result.remedy:
            print(f"{'':24} ->", result.remedy.replace("\n", "\n" + " " * 28), flush=True)
        if result.verdict in ("wrong", "failed"):
            failures.append(result)
    if failures:
        first = min(failures, key=lambda result: result.verdict != "wrong")
        more = f" (and {len(failures) - 1} more)" if failures[1:] else ""
        error = InputError if first.verdict == "wrong" else JudderError
        raise error(f"{config}: {first.subject.strip()}: {first.text}{more}")


def _check_device(site: Site, only: list[str]) -> Iterator[site_checks.CheckResult]:
    yield from site_checks.check_kernel(site)
    yield from site_checks.check_state_folder(site.state_dir)
    rows = yield from site_checks.check_stored_state(site)
    yield from site_checks.check_trusted_keys(site)
    yield from broker_checks.check_broker(site)
    used = {name: site.sources[name] for asset in only for name in site.assets[asset].sources}
    yield from source_checks.check_source_data(replace(site, sources=used or site.sources))
    yield from site_checks.check_assets(site, rows, only)


def _check_service(
    file: ServiceFile, is_optional: bool, send_test: bool
) -> Iterator[site_checks.CheckResult]:
    """A device may share its file with a service that runs elsewhere, and so lack the extra."""
    try:
        from judder.commissioning.service_checks import check_service
    except ModuleNotFoundError:
        if not is_optional:
            raise
        remedy = 'install "judder[serve]" if the service runs on this computer'
        yield site_checks.CheckResult("note", "server", "it was not checked", remedy)
    else:
        yield from check_service(file, send_test)
