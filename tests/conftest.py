"""Fixtures and settings that all the tests share."""

import os

for pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(pool, "1")
os.environ["ORT_DISABLE_TELEMETRY"] = "1"  # for the tests that import ONNX Runtime themselves

from pathlib import Path  # noqa: E402

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

from tests.support.broker import Broker  # noqa: E402
from tests.support.needs import ROOT, missing  # noqa: E402

settings.register_profile(
    "seeded",
    derandomize=True,
    max_examples=40,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of public data sets."""
    folder = Path(os.environ.get("JUDDER_DATA", ROOT.parent / "shared" / "data")).resolve()
    if not folder.is_dir():
        pytest.skip(
            "the public data sets are not here; set JUDDER_DATA (see docs/explanation/data.md)"
        )
    return folder


@pytest.fixture
def broker(tmp_path_factory):
    """A running broker on loopback: Mosquitto, or the embedded one where that is not installed."""
    with Broker(tmp_path_factory.mktemp("broker")) as running:
        yield running


@pytest.fixture
def mosquitto(broker):
    """As `broker`, for the tests that need MQTT 5, TLS or access rules."""
    if not broker.is_mosquitto:
        missing("Mosquitto")
    return broker
