"""Tests the ONNX Runtime backend."""

import os
import subprocess
import sys

import numpy as np
import pytest

from judder.edge.backends.cpu import CpuBackend
from judder.edge.bundle.graph_interface import BackendError
from tests.support.dense import dense_bundle, windows


def test_a_window_scores_the_same_alone_and_in_a_batch():
    backend = CpuBackend(dense_bundle().graph)
    together, alone = backend.run(windows(5)), backend.run(windows(5)[3:4])
    assert list(together) == ["error", "contribution", "expected"]
    for name, values in alone.items():
        np.testing.assert_allclose(values, together[name][3:4], rtol=1e-5)


def test_a_graph_that_cannot_load_or_run_is_a_backend_error():
    with pytest.raises(BackendError, match="cannot load"):
        CpuBackend(b"not a graph")
    with pytest.raises(BackendError, match="cannot run"):
        CpuBackend(dense_bundle().graph).run(windows(1)[:, :, 1:])


def test_telemetry_is_turned_off_before_onnx_runtime_loads():
    code = """
import os, sys
def note(event, arguments):
    if event == "import" and arguments[0] == "onnxruntime":
        print(os.environ["ORT_DISABLE_TELEMETRY"])
sys.addaudithook(note)
import judder.edge.backends.cpu
"""
    unset = {name: value for name, value in os.environ.items() if not name.startswith("ORT_")}
    assert subprocess.check_output([sys.executable, "-c", code], env=unset, text=True) == "1\n"
