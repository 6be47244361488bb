"""Signals from the operating system: those that stop the service, and the one that reloads it."""

import asyncio
import os
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

STOP_SIGNALS = ("SIGINT", "SIGTERM", "SIGBREAK")  # those that this system has


@dataclass(frozen=True)
class Signals:
    stop: asyncio.Event = field(default_factory=asyncio.Event)
    reload: asyncio.Event = field(default_factory=asyncio.Event)


@contextmanager
def caught_signals(reloads: bool = True) -> Iterator[Signals]:
    """Events that the signals set, in place of ending the process.

    SIGHUP stops a service that runs on a terminal, unless that is under nohup. It reloads any
    other, if that `reloads`.
    """
    loop, signals = asyncio.get_running_loop(), Signals()
    handlers: dict[int, Callable[..., object]] = {
        getattr(signal, name): lambda *_: loop.call_soon_threadsafe(signals.stop.set)
        for name in STOP_SIGNALS
        if hasattr(signal, name) and (name == "SIGINT" or not _is_ignored(name))
    }
    if hasattr(signal, "SIGHUP"):
        attached = not _is_ignored("SIGHUP")
        on_terminal, had_terminal = any(map(os.isatty, range(3))), _has_terminal()

        def hang_up(*_: object) -> None:
            # With its streams redirected, only the loss of the terminal itself is a hang-up.
            stops = attached and (
                not reloads or on_terminal or (had_terminal and not _has_terminal())
            )
            loop.call_soon_threadsafe((signals.stop if stops else signals.reload).set)

        handlers[signal.SIGHUP] = hang_up
    before = {number: signal.signal(number, handler) for number, handler in handlers.items()}
    try:
        yield signals
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


def _is_ignored(name: str) -> bool:
    return signal.getsignal(getattr(signal, name)) == signal.SIG_IGN


def _has_terminal() -> bool:
    """Whether the process has a controlling terminal."""
    with suppress(OSError):
        os.close(os.open("/dev/tty", os.O_RDONLY | os.O_NONBLOCK))
        return True
    return False
