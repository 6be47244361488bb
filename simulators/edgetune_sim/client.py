"""The simulator as a process of its own, seen from a test, a benchmark or the demo."""

import contextlib
import json
import os
import queue
import subprocess
import sys
import threading
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any, Self

from edgetune_sim.blocks.block import Mode, Outcome, Value
from edgetune_sim.loop import Scan
from edgetune_sim.plc import Write
from edgetune_sim.servers.spec import DEFAULT_RIG, RigSpec, parse_rig

PATIENCE = 120.0  # seconds to start or answer, on a very busy machine


class SimulatorError(RuntimeError):
    pass


class Simulator:
    """Use as a context manager. Calls block, briefly, and may come from any thread.

    The process ends with its parent, however that dies, because its standard input closes.
    """

    def __init__(self, spec: RigSpec | dict[str, Any] = DEFAULT_RIG) -> None:
        self.spec = parse_rig(spec)
        self.urls: dict[str, str] = {}
        self.ports: dict[str, int] = {}
        self.certificates: dict[str, Path] = {}
        self.process: subprocess.Popen[bytes] | None = None
        self._epoch = 0.0
        self._lock = threading.Lock()
        self._replies: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self.stop()

    def start(self) -> Self:
        with TemporaryDirectory(prefix="edgetune-sim-") as folder:
            spec = Path(folder, "rig.json")
            spec.write_text(self.spec.model_dump_json(), encoding="utf-8")
            self._launch(spec)
            try:
                ready = self._receive()
            except BaseException:
                self.stop()
                raise
        self._epoch = ready["epoch"]
        for name, plc in ready["plcs"].items():
            self.urls[name], self.ports[name] = plc["url"], plc["port"]
            if plc["certificate"]:
                self.certificates[name] = Path(plc["certificate"])
        return self

    def stop(self) -> None:
        if self.process and self.process.stdin:
            with contextlib.suppress(OSError):
                self.process.stdin.close()
            try:
                self.process.wait(20)
            except subprocess.TimeoutExpired:
                self.process.kill()
                self.process.wait()

    @property
    def time(self) -> float:
        """The PLCs' time: seconds since they were ready."""
        return time.monotonic() - self._epoch

    def config(self, *, permit: bool = False) -> dict[str, dict[str, Any]]:
        """edgetune's `plcs` and `loops` tables for these PLCs."""
        return dict(self.ask("config", permit=permit))

    def address(self, tag: str) -> Any:
        """A tag's node id or register, as edgetune's configuration spells it."""
        return self.ask("address", tag=tag)

    def read(self, tag: str) -> Value:
        value: Value = self.ask("read", tag=tag)
        return value

    def set(self, tag: str, value: Value) -> None:
        """Change a tag as the PLC's own program would: not logged, and never refused."""
        self.ask("set", tag=tag, value=value)

    def snapshot(self, loop: str) -> Scan:
        return _scan(self.ask("snapshot", loop=loop))

    def history(self, loop: str, since: float = 0.0) -> list[Scan]:
        return [_scan(row) for row in self.ask("history", loop=loop, since=since)]

    def writes(self, prefix: str = "", since: float = 0.0) -> list[Write]:
        """What clients wrote to tags that start with `prefix`."""
        rows = self.ask("writes", prefix=prefix, since=since)
        return [Write(when, tag, value, Outcome(outcome)) for when, tag, value, outcome in rows]

    def status(self, loop: str) -> dict[str, Any]:
        """`tuning` (see Loop.tuning), `watchdog_trips` (their times) and `eeprom_writes`."""
        return dict(self.ask("status", loop=loop))

    def load(self) -> dict[str, Any]:
        """`cpu` seconds, and `links`: each PLC's `fault`, `connections`, `accepted`, `requests`."""
        return dict(self.ask("load"))

    def operate(self, loop: str, **changes: Any) -> None:
        """See Loop.operate."""
        self.ask("operate", loop=loop, **changes)

    def inject(self, loop: str, **faults: Any) -> None:
        """See Loop.inject."""
        self.ask("inject", loop=loop, **faults)

    def fault_writes(self, tag: str, outcome: str, **options: Any) -> None:
        """See SoftPlc.fault_writes."""
        self.ask("fault_writes", tag=tag, outcome=outcome, **options)

    def lag_reads(self, plc: str, lag: float = 0.0, **options: Any) -> None:
        """See SoftPlc.lag_reads."""
        self.ask("lag_reads", plc=plc, lag=lag, **options)

    def fail_link(self, plc: str, fault: str, **options: Any) -> None:
        """See Wire.fail."""
        self.ask("fail_link", plc=plc, fault=fault, **options)

    def heal_link(self, plc: str) -> None:
        self.ask("heal_link", plc=plc)

    def ask(self, command: str, /, **arguments: Any) -> Any:
        with self._lock:
            if not (self.process and self.process.stdin):
                raise SimulatorError("the simulator has not been started")
            try:
                self.process.stdin.write(json.dumps({"do": command, **arguments}).encode() + b"\n")
                self.process.stdin.flush()
            except (OSError, ValueError):
                raise SimulatorError("the simulator has stopped") from None
            return self._receive()["result"]

    def _launch(self, spec: Path) -> None:
        self._replies = queue.SimpleQueue()
        self.process = subprocess.Popen(
            [sys.executable, "-m", "edgetune_sim", "--control", str(spec)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
            # Ctrl-C must leave the PLCs running while their clients hand the loops back.
            # Not a new session, to which Linux would give as much time as to all the clients.
            process_group=0,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        arguments = (self.process.stdout, self._replies)
        threading.Thread(target=_forward, args=arguments, daemon=True).start()

    def _receive(self) -> Any:
        try:
            line = self._replies.get(timeout=PATIENCE)
        except queue.Empty:
            raise SimulatorError(f"the simulator was silent for {PATIENCE:g} s") from None
        if not line:
            self._replies.put(b"")
            raise SimulatorError("the simulator has stopped")
        reply = json.loads(line)
        if "error" in reply:
            raise SimulatorError(reply["error"])
        return reply


def _forward(stream: IO[bytes], lines: queue.SimpleQueue[bytes]) -> None:
    with stream:
        for line in stream:
            lines.put(line)
    lines.put(b"")


def _scan(row: list[Any]) -> Scan:
    scan = Scan(*row)
    return scan._replace(mode=Mode(scan.mode))
