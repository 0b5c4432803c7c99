"""Holds the functions that test runtimes and build engines in a child process.

Each imports its native runtime itself, so that the parent process never loads it.
"""

import os
import statistics
import time

import numpy as np
from msgspec import Struct

from judder.common.arrays import Floats
from judder.edge.bundle.file import Bundle
from judder.edge.bundle.graph_interface import Backend, BackendError
from judder.edge.bundle.manifest import Manifest


class SelfTestData(Struct, frozen=True):
    """The parts of a bundle that its self-test needs, in a form that can be sent to a child."""

    manifest: Manifest
    graph: bytes
    windows: bytes
    scores: list[list[float]]

    @classmethod
    def of(cls, bundle: Bundle) -> "SelfTestData":
        windows, scores = bundle.arrays["self_test.windows"], bundle.arrays["self_test.scores"]
        return cls(bundle.manifest, bundle.graph, np.float32(windows).tobytes(), scores.tolist())

    def self_test(self, backend: Backend) -> float:
        """Run the self-test, and return the seconds that one window takes."""
        shape = (-1, self.manifest.framing.history, len(self.manifest.signals.inputs))
        windows = np.frombuffer(self.windows, np.float32).reshape(shape)
        arrays = {"self_test.windows": windows, "self_test.scores": np.array(self.scores)}
        Bundle(self.manifest, self.graph, arrays).self_test(backend)
        return latency(backend, windows[:1])


def latency(backend: Backend, window: Floats) -> float:
    """Measure the median seconds of a run, over 200 runs or a quarter of a second."""
    backend.run(window)
    times: list[float] = []
    while len(times) < 5 or (len(times) < 200 and sum(times) < 0.25):
        start = time.perf_counter()
        backend.run(window)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def self_test_cpu(test_data: SelfTestData) -> tuple[str, float]:
    """Self-test ONNX Runtime, and return its version and its seconds for a window."""
    from judder.edge.backends.cpu import VERSION, CpuBackend

    return VERSION, test_data.self_test(CpuBackend(test_data.graph))


def find_gpu() -> str:
    """Return TensorRT's version and the GPU's name, which are all that an engine is tied to."""
    try:
        from judder.edge.backends import cuda, tensorrt_engine
    except ImportError as error:
        if (error.name or "").partition(".")[0] == "cuda":
            raise BackendError(
                'the CUDA bindings are missing: install "judder[tensorrt]"'
            ) from None
        raise BackendError(f"TensorRT does not load: {error}") from None
    if tuple(map(int, tensorrt_engine.VERSION.split(".")[:2])) < (10, 3):
        raise BackendError(
            f"TensorRT {tensorrt_engine.VERSION} is older than the 10.3 of JetPack 6.1"
        )
    return f"TensorRT {tensorrt_engine.VERSION} on {cuda.gpu_name()}"


def build_engine(graph: bytes, shape: tuple[int, int], timings: bytes) -> tuple[bytes, bytes]:
    """Build an engine at low priority, and return it with the updated timing cache."""
    from judder.edge.backends.tensorrt_engine import build

    os.nice(10)  # the daemon keeps scoring meanwhile
    return build(graph, shape, timings)


def self_test_engine(test_data: SelfTestData, engine: bytes) -> tuple[float, float]:
    """Self-test an engine, and return the seconds for a window on the GPU and on the CPU."""
    from judder.edge.backends.tensorrt_engine import TensorRtBackend

    return test_data.self_test(TensorRtBackend(engine)), self_test_cpu(test_data)[1]
