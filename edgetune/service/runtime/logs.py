"""One log stream on standard error: readable on a terminal, JSON anywhere else.

Logging never waits for the stream, and a repeated message cannot flood it. Whatever is left out
is counted in the log.
"""

import io
import logging
import os
import queue
import sys
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress

import structlog
from structlog.typing import Processor

WINDOW = 60.0  # seconds
REPEATS = 10  # messages of one kind in a window
MOST_KINDS = 2000  # in a window; all further kinds count as one
MOST_WAITING = 2000  # lines that the stream has not yet taken
LAST_CHANCE = 2.0  # seconds for those lines, when the program ends
_SUBJECTS = ("plc", "loop", "job", "state")  # one loop's messages must not silence another's

Kind = tuple[str, ...]  # begins with the message


def _kind_of(record: logging.LogRecord) -> Kind:
    if not isinstance(record.msg, dict):  # a library's, whose text may differ each time
        return f"{record.name}, line {record.lineno} of {record.filename}", _cause(record.exc_info)
    subjects = (str(record.msg.get(key)) for key in _SUBJECTS)
    return str(record.msg.get("event")), _cause(record.msg.get("exc_info")), *subjects


def _cause(exc_info: object) -> str:
    if exc_info is True:
        exc_info = sys.exc_info()
    return type(exc_info[1] if isinstance(exc_info, tuple) else exc_info).__name__


def _warning(text: str) -> logging.LogRecord:
    return logging.LogRecord(__name__, logging.WARNING, __file__, 0, text, None, None)


class BoundedHandler(logging.Handler):
    """Writes from a thread of its own, since a full pipe would stop the loop that samples."""

    def __init__(
        self, write: Callable[[str], object], clock: Callable[[], float] = time.monotonic
    ) -> None:
        super().__init__()
        self._write, self._clock = write, clock
        self._lines: queue.Queue[str | None] = queue.Queue()  # None ends the writer
        self._counting = threading.Lock()
        self._seen: Counter[Kind] = Counter()
        self._lost = 0
        self._window_end = clock() + WINDOW
        self._writer = threading.Thread(target=self._write_all, name="log", daemon=True)
        self._writer.start()

    def emit(self, record: logging.LogRecord) -> None:
        self._end_window_if_due()
        kind = _kind_of(record)
        with self._counting:
            if kind not in self._seen and len(self._seen) >= MOST_KINDS:
                kind = ("other messages",)
            self._seen[kind] += 1
            admitted = self._seen[kind] <= REPEATS
        if admitted:
            self._queue(record)

    def close(self) -> None:
        if self._writer.is_alive():
            self._end_window()
            self._lines.put(None)
            self._writer.join(LAST_CHANCE)
        super().close()

    def _queue(self, record: logging.LogRecord) -> None:
        if self._lines.qsize() >= MOST_WAITING:
            with self._counting:
                self._lost += 1
            return
        try:
            self._lines.put(f"{self.format(record)}\n")
        except Exception as error:  # such as a library's message that does not fit its arguments
            self._lines.put(self._own_line(f"a message cannot be logged: {type(error).__name__}"))

    def _own_line(self, text: str) -> str:
        return f"{self.format(_warning(text))}\n"

    def _end_window_if_due(self) -> None:
        if self._clock() >= self._window_end:
            self._end_window()

    def _end_window(self) -> None:
        with self._counting:
            seen, self._seen = self._seen, Counter()
            self._window_end = self._clock() + WINDOW
        left_out: Counter[str] = Counter()
        for kind, count in seen.items():
            left_out[kind[0]] += max(0, count - REPEATS)
        for message, count in (+left_out).items():
            self._queue(_warning(f"{count} repeated messages were left out: {message}"))

    def _write_all(self) -> None:
        while True:
            try:
                line = self._lines.get(timeout=WINDOW / 10)
            except queue.Empty:
                self._end_window_if_due()
                continue
            with self._counting:
                lost, self._lost = self._lost, 0
            with suppress(OSError, ValueError):  # a closed stream leaves nowhere to report to
                if lost:
                    self._write(self._own_line(f"{lost} messages were lost: the log was blocked"))
                if line:
                    self._write(line)
            if line is None:
                return


def _handler() -> logging.Handler:
    try:
        descriptor, encoding = sys.stderr.fileno(), sys.stderr.encoding
    except io.UnsupportedOperation:  # a stream in memory, which cannot block
        return logging.StreamHandler(sys.stderr)

    # Not through sys.stderr: a thread that is blocked there holds a lock that the exit needs.
    def write(line: str) -> None:
        data = line.encode(encoding, "backslashreplace")
        while data:
            data = data[os.write(descriptor, data) :]

    return BoundedHandler(write)


def configure_logging(level: int = logging.INFO) -> None:
    stamps: list[Processor] = [
        structlog.stdlib.add_log_level,
        structlog.processors.TimeStamper(fmt="iso", utc=True),
    ]
    # Tracebacks are plain: the richer kinds print local variables, which may be tokens.
    rendering: list[Processor] = [
        structlog.processors.format_exc_info,
        structlog.processors.JSONRenderer(),
    ]
    if sys.stderr.isatty():
        rendering = [
            structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)
        ]
    handler = _handler()
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=stamps,
            processors=[structlog.stdlib.ProcessorFormatter.remove_processors_meta, *rendering],
        )
    )
    # Libraries log whole requests and addresses below this level.
    logging.basicConfig(handlers=[handler], level=max(level, logging.WARNING), force=True)
    logging.getLogger("edgetune").setLevel(level)
    structlog.configure(
        processors=[
            structlog.stdlib.filter_by_level,
            *stamps,
            structlog.stdlib.ProcessorFormatter.wrap_for_formatter,
        ],
        logger_factory=structlog.stdlib.LoggerFactory(),
        wrapper_class=structlog.stdlib.BoundLogger,
    )
