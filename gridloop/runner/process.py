"""What a run needs of its process: an event loop, stop signals, and a log that never waits."""

import asyncio
import logging
import signal
import threading
import time
from collections.abc import Callable, Coroutine, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from logging.handlers import QueueHandler, QueueListener
from queue import SimpleQueue
from typing import Any, TypeVar

Result = TypeVar("Result")

#: `timeout`, shells and launchers pass on a signal that the whole group has just had.
ECHO_S = 2.0
#: While the terminal takes nothing, lines past this many are dropped. Events are stored anyway.
MOST_WAITING_LINES = 1000


def run_async(work: Callable[[threading.Event], Coroutine[Any, Any, Result]]) -> Result:
    """Run `work`, whose event is set by a stop signal. A later one interrupts it."""
    stop = threading.Event()

    def run() -> Result:
        # The selector loop, because aiomqtt cannot use Windows' default one.
        with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
            return runner.run(work(stop))

    with _stopped_by_signals(stop):
        try:
            asyncio.get_running_loop()
        except RuntimeError:
            pass
        else:
            with ThreadPoolExecutor(1) as pool:  # In a notebook, whose loop is taken.
                return pool.submit(run).result()
        return run()


@contextmanager
def _stopped_by_signals(stop: threading.Event) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    first_s: list[float] = []

    def handle(*_: object) -> None:
        if not first_s:
            first_s.append(time.monotonic())
            stop.set()
        elif time.monotonic() - first_s[0] >= ECHO_S:
            raise KeyboardInterrupt

    names = ("SIGINT", "SIGTERM", "SIGBREAK")
    numbers = [getattr(signal, name) for name in names if hasattr(signal, name)]
    # A terminal that closes is a stop too, unless nohup has said otherwise.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    before = [signal.signal(number, handle) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)


class _Listener(QueueListener):
    def handle(self, record: logging.LogRecord) -> None:
        # A line that a full disk refuses must not end the thread, and so the log.
        with suppress(OSError):
            super().handle(record)


@contextmanager
def logging_aside() -> Iterator[None]:
    """Log from a thread, since a full pipe or a paused terminal blocks whoever writes to it."""
    logger = logging.getLogger("gridloop")
    handlers = logger.handlers
    lines: SimpleQueue[logging.LogRecord] = SimpleQueue()
    queueing = QueueHandler(lines)
    queueing.addFilter(lambda _: lines.qsize() < MOST_WAITING_LINES)
    listener = _Listener(lines, *handlers, respect_handler_level=True)
    listener.start()
    logger.handlers = [queueing] if handlers else []
    try:
        yield
    finally:
        logger.handlers = handlers
        listener.stop()
