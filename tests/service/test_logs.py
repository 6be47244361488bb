"""The log under repeated messages, and with a reader that has stopped."""

import json
import logging
import subprocess
import sys
import threading

from edgetune.service.runtime import logs
from edgetune.service.runtime.logs import BoundedHandler
from tests.hil.harness import PATIENCE, wait_for

PREAMBLE = """
import logging, structlog
from edgetune.service.runtime.logs import configure_logging
configure_logging()
log = structlog.get_logger("edgetune")
"""


def record(event, **fields):
    return logging.makeLogRecord({"msg": {"event": event, **fields}})


def test_repeats_are_counted_and_silence_nothing_else():
    script = """
for n in range(5000):
    log.info("link down", plc="one", reason=n)
    logging.getLogger("library").error(f"failure {n}")
log.info("link down", plc="two")
"""
    command = [sys.executable, "-c", PREAMBLE + script]
    text = subprocess.run(command, capture_output=True, check=True, timeout=PATIENCE).stderr
    lines = [json.loads(line) for line in text.splitlines()]
    assert len(lines) == 2 * logs.REPEATS + 3
    assert lines[-3]["plc"] == "two"
    assert lines[-2]["event"] == "4990 repeated messages were left out: link down"


def test_a_message_returns_in_the_next_window():
    lines, clock = [], [0.0]
    handler = BoundedHandler(lines.append, lambda: clock[0])
    for _ in range(logs.REPEATS + 2):
        handler.handle(record("again"))
    clock[0] += logs.WINDOW
    handler.handle(record("again"))
    wait_for(lambda: len(lines) == logs.REPEATS + 2)
    handler.close()
    assert "2 repeated messages" in lines[-2]


def test_what_a_blocked_stream_loses_is_counted(monkeypatch):
    monkeypatch.setattr(logs, "MOST_WAITING", 5)
    lines, blocked, unblocked = [], threading.Event(), threading.Event()

    def write(line):
        blocked.set()
        unblocked.wait()
        lines.append(line)

    handler = BoundedHandler(write)
    handler.handle(record("first"))
    blocked.wait()
    for n in range(25):
        handler.handle(record("job", job=n))
    unblocked.set()
    wait_for(lambda: len(lines) == 7)
    handler.close()
    assert "20 messages were lost" in lines[1]


def test_a_pipe_that_nobody_reads_holds_up_neither_the_program_nor_its_exit():
    script = "for n in range(1000): log.info('job', job=n, reason='x' * 1000)"
    with subprocess.Popen(
        [sys.executable, "-c", PREAMBLE + script], stderr=subprocess.PIPE
    ) as child:
        try:
            assert child.wait(PATIENCE) == 0
        finally:
            child.kill()
