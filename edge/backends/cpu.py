"""Runs a bundle's graph on the CPU with ONNX Runtime."""

import os

from judder.common.arrays import Floats
from judder.edge.bundle.graph_interface import INPUT, BackendError, Outputs

# Newer builds report their use to Microsoft, from a thread of their own, unless this is set before
# they load. So this is the only module that imports ONNX Runtime.
os.environ.setdefault("ORT_DISABLE_TELEMETRY", "1")
import onnxruntime

VERSION: str = onnxruntime.__version__


class CpuBackend:
    """Runs an ONNX graph on one thread, which sleeps between windows."""

    def __init__(self, graph: bytes) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        options.add_session_config_entry("session.inter_op.allow_spinning", "0")
        options.add_session_config_entry("session.load_model_format", "ONNX")
        # Both keep memory for the largest batch ever seen, in every asset.
        options.enable_cpu_mem_arena = options.enable_mem_pattern = False
        options.log_severity_level = 4
        try:
            self._session = onnxruntime.InferenceSession(graph, options, ["CPUExecutionProvider"])
        except Exception as error:  # its errors share no narrower base
            raise BackendError(f"ONNX Runtime cannot load the graph: {error}") from error
        self._names = [output.name for output in self._session.get_outputs()]

    def run(self, windows: Floats) -> Outputs:
        try:
            results = self._session.run(self._names, {INPUT: windows})
        except Exception as error:
            raise BackendError(f"ONNX Runtime cannot run the graph: {error}") from error
        return dict(zip(self._names, results, strict=True))
