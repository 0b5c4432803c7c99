"""Lets all the assets that run one graph share one session, and one engine on the GPU."""

from collections import Counter
from pathlib import Path
from threading import Lock

from judder.edge.backends.selection import FallbackBackend, Preference
from judder.edge.bundle.file import Bundle
from judder.edge.bundle.graph_interface import BackendError

_Key = tuple[bytes, Preference, Path]
_lock = Lock()
_backends: dict[_Key, FallbackBackend] = {}
_users: Counter[_Key] = Counter()


def backend_reasons() -> list[str]:
    """Return why each graph runs where it does, which changes when a GPU takes over or fails."""
    return [backend.reason for backend in list(_backends.values())]


class SharedBackend:
    """One user's share of a `FallbackBackend`, which is closed with the last share.

    A graph keeps no state, so several threads may run it at once.
    """

    def __init__(self, bundle: Bundle, preference: Preference, cache_dir: Path) -> None:
        key = bundle.graph, preference, cache_dir
        with _lock:
            if key in _backends:
                bundle.self_test(_backends[key])  # its thresholds and its windows are its own
            else:
                _backends[key] = FallbackBackend(bundle, preference, cache_dir)
            _users[key] += 1
            self._backend = _backends[key]
        self._key: _Key | None = key
        self.run = self._backend.run

    @property
    def name(self) -> str:
        return self._backend.name

    @property
    def reason(self) -> str:
        return self._backend.reason

    @property
    def failure(self) -> BackendError | None:
        return self._backend.failure

    def close(self) -> None:
        with _lock:
            key, self._key = self._key, None
            if key is None:
                return
            _users[key] -= 1
            if _users[key]:
                return
            del _backends[key], _users[key]
        self._backend.close()
