"""A pool of Python threads that sleep when idle, and that nobody waits for unless they began."""

import functools
import queue
import threading
from collections.abc import Callable


class Pool:
    """Helper threads, which are started when first needed."""

    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._started = 0

    def share(self, work: Callable[[], None], helpers: int) -> None:
        """Call ``work`` here, and on those of so many helpers that wake before it returns.

        So one call must be able to do all of the work. It must not raise.
        """
        while self._started < helpers:
            threading.Thread(target=self._serve, name="alsb_torch", daemon=True).start()
            self._started += 1

        # Each helper is sent an invitation: a lock, which it holds while it works. When this
        # thread is done it takes every lock, and so waits for those at work and shuts out the rest.
        offered = [work]

        def accept(invitation: threading.Lock) -> None:
            if invitation.acquire(blocking=False):
                offered[0]()
                invitation.release()

        invitations = [threading.Lock() for _ in range(helpers)]
        for invitation in invitations:
            self._jobs.put(functools.partial(accept, invitation))
        work()
        for invitation in invitations:
            invitation.acquire()
        # Invitations still in the queue must not keep the work's tensors alive: a late helper that
        # frees a tensor while Python exits would abort the process.
        offered.clear()

    def _serve(self) -> None:
        """Do jobs as they come, for ever."""
        while True:
            job = self._jobs.get()
            job()


@functools.cache
def of_process(process_id: int) -> Pool:
    """Return a process's pool. No thread survives a fork, so a child needs its own."""
    return Pool()
