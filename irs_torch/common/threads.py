"""Sharing a job among short-lived threads. A lasting pool, like Numba's, kills forked workers."""

import _thread
from collections.abc import Callable
from contextlib import suppress
from queue import Empty, SimpleQueue

_SIGNAL_SECONDS = 0.1  # on Windows a wait without a timeout is deaf to Ctrl-C


def share(work: Callable[[int], None], threads: range, abandon: Callable[[], None]) -> None:
    """Run ``work(k)`` for each k. Thread 0 is the caller's, which otherwise only waits.

    After an error or Ctrl-C, `abandon` must make the others return soon.
    """
    if threads == range(1):
        return work(0)
    endings: list[BaseException | None] = []
    finished: SimpleQueue[None] = SimpleQueue()
    started = 0

    def run(thread: int) -> None:
        try:
            work(thread)
            endings.append(None)
        except BaseException as error:
            abandon()
            endings.append(error)
        finished.put(None)

    def wait() -> None:
        while len(endings) < started:
            with suppress(Empty):
                finished.get(timeout=_SIGNAL_SECONDS)

    try:
        for thread in filter(None, threads):
            # `Thread.start` waits for the new thread, which takes as long as 200 channels do.
            _thread.start_new_thread(run, (thread,))
            started += 1
        if 0 in threads:
            work(0)
        wait()
    except BaseException:
        abandon()
        wait()
        raise
    if errors := [each for each in endings if each is not None]:
        raise errors[0]
