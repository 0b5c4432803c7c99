"""Queues each asset's verdicts, and sees that each is carried out once and is answered."""

import logging
import secrets
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from judder.common.errors import InputError
from judder.edge.daemon.feedback.self_learning import due_lessons, learn_due_lessons
from judder.edge.daemon.feedback.verdicts import Verdicts
from judder.edge.daemon.mqtt.outbox import Outbox
from judder.edge.daemon.mqtt.payloads import Event, Feedback
from judder.edge.daemon.reloading import Reloader
from judder.edge.daemon.store.files import StateFiles
from judder.edge.daemon.system.serial_executor import SerialExecutor

log = logging.getLogger(__name__)
KIND = "answer"
MOST_WAITING, MOST_ANSWERS = 16, 50  # for each asset; a lineage remembers the ids of older ones
STORING_S = 30.0  # for which a command waits until its verdict is on the disk
# The assets take turns in the order that their lessons fell due, so that none waits for ever.
UNASKED_LESSONS = SerialExecutor("lessons")


class VerdictQueue:
    """Carries out one asset's verdicts in their order, on a thread of its own."""

    def __init__(self, asset: str, reloader: Reloader, outbox: Outbox, files: StateFiles) -> None:
        self._asset, self._outbox, self._store = reloader.assets[asset], outbox, files.store
        self._worker, self._stop = SerialExecutor("verdicts"), threading.Event()
        self._slots = threading.Semaphore(MOST_WAITING)
        self._table = files.store.table(KIND, Event, asset)
        self._answers = self._table.load()  # by the id that a verdict came with
        self._verdicts = Verdicts(self._asset, reloader, files, self._stop, self._remember)
        self._sender_id: str | None = None  # that the present verdict came with
        self._learn_due_lessons = partial(learn_due_lessons, self._asset, reloader, self._stop)
        self._relearning: Future[None] | None = None

    def give(self, request: Feedback) -> list[str]:
        """Carry out a verdict, and return what it did. One that is refused raises an InputError."""
        lines = self._worker.submit(partial(self._carry_out, request)).result()
        if not self._store.wait_for_disk(STORING_S):
            lines.append("warning: the disk has not taken it, so a restart may take it back")
        return lines

    def give_later(self, request: Feedback) -> None:
        """Queue a verdict from the broker. If it is refused, an event says why."""

        def attempt() -> None:
            try:
                self._carry_out(request)
            except InputError as error:
                if request.id not in self._answers or self._is_reused(request):
                    with self._store.transaction():
                        self._remember(self._asset.reporter.report_refusal(request, str(error)))
            finally:
                self._slots.release()

        if self._slots.acquire(blocking=False):
            self.run_between(attempt)
        elif request.id:
            self._asset.reporter.report_refusal(request, f"{MOST_WAITING} others wait; try again")
        else:
            log.warning("%s: ignored a verdict, since others wait", self._asset.name)

    def run_between(self, task: Callable[[], None]) -> "Future[None] | None":
        """Queue other work that changes the asset's bundle, so that it overlaps no verdict."""

        def logged() -> None:
            try:
                task()
            except Exception:
                log.exception("%s: work on its bundle failed", self._asset.name)

        with suppress(RuntimeError):  # the daemon is stopping
            return self._worker.submit(logged)
        return None

    def do_periodic_work(self) -> None:
        """End the shelves that are over, and train if enough has been recorded."""
        self._asset.reporter.follow_shelves()
        if self._relearning and not self._relearning.done():
            return
        if self._verdicts.recorded_points():
            self._relearning = self.run_between(self._verdicts.finish_repair)
        elif any(due_lessons(self._asset)):
            self._relearning = UNASKED_LESSONS.submit(self._learn)

    def stop(self) -> None:
        self._stop.set()
        self._worker.close()

    def _learn(self) -> None:
        if learning := self.run_between(self._learn_due_lessons):
            learning.result()

    def _carry_out(self, request: Feedback) -> list[str]:
        self._sender_id = request.id
        if self._is_reused(request):
            raise InputError(f'the id "{request.id}" was used for another verdict')
        if answer := self._answers.get(request.id or ""):
            self._outbox.repeat(answer)
            if not answer.verdict:
                raise InputError(answer.text)
            return [f"this was carried out before: {answer.text}"]
        try:
            return self._verdicts.carry_out(replace(request, id=request.id or secrets.token_hex(4)))
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"the verdict could not be stored: {error}") from None
        except Exception as error:
            log.exception("%s: the verdict %s failed", self._asset.name, request.verdict)
            raise InputError(f"it failed with {error!r}; the daemon's log says more") from None

    def _is_reused(self, request: Feedback) -> bool:
        answer = self._answers.get(request.id or "")
        return answer is not None and answer.verdict not in (None, request.verdict)

    def _remember(self, answer: Event) -> None:
        """Keep the first answer to a verdict that came with an id, in the answer's transaction."""
        if (name := answer.verdict_id) and name == self._sender_id and name not in self._answers:
            self._answers[name] = answer
            self._table.put(name, answer)
            for old in list(self._answers)[:-MOST_ANSWERS]:
                del self._answers[old]
                self._table.delete(old)
