"""The PLC's last word: undo a test whose heartbeat has stopped.

deploy/plc/EdgetuneWatchdog.st is the same logic in Structured Text; change both together.
"""

from enum import Enum, auto

from edgetune_sim.blocks.block import Block, Mode

HEARTBEAT = "Heartbeat"


class Stage(Enum):
    IDLE = auto()
    WATCHING = auto()
    RESTORING = auto()


class Watchdog:
    """Runs before the block in each scan.

    Whatever an operator changed since the latch stays as they left it. The panel has to say
    so: from the values alone, their change looks like a late write from the tuner.
    """

    def __init__(self, block: Block, timeout: float) -> None:
        self._block = block
        self._timeout = timeout
        self._stage = Stage.IDLE
        self._beat = block.tags[HEARTBEAT] = 0
        self._beat_time = 0.0
        self._mode, self._setpoint, self._output = block.mode, block.tags[block.SP], block.output
        self.operator_took_mode = False  # or the manual output
        self.operator_took_setpoint = False
        self.trips: list[float] = []

    def before_scan(self, time: float) -> None:
        beat = int(self._block.tags[HEARTBEAT])
        if self._stage is Stage.RESTORING:
            self._restore_mode()
        elif beat == 0:
            self._stage = Stage.IDLE
        elif self._stage is Stage.IDLE or beat != self._beat:
            self._stage, self._beat, self._beat_time = Stage.WATCHING, beat, time
        elif time - self._beat_time >= self._timeout - 1e-9:
            self.trips.append(time)
            self._restore_values()

    def after_scan(self) -> None:
        """While idle, remember each scan: the last one before a heartbeat is the latch."""
        if self._stage is Stage.IDLE:
            block = self._block
            self._mode, self._output = block.mode, block.output
            self._setpoint = block.tags[block.SP]
            self.operator_took_mode = self.operator_took_setpoint = False

    def _restore_values(self) -> None:
        """The output goes back a scan before the mode, so that automatic resumes from it."""
        block = self._block
        if not self.operator_took_setpoint:
            block.set(block.SP, self._setpoint)
        if not self.operator_took_mode and Mode.MANUAL in (block.mode, self._mode):
            block.hold(self._output)
        self._stage = Stage.RESTORING

    def _restore_mode(self) -> None:
        if not self.operator_took_setpoint:  # again, since in manual it may have tracked the PV
            self._block.set(self._block.SP, self._setpoint)
        if not self.operator_took_mode:
            if self._mode is Mode.MANUAL:
                self._block.hold(self._output)
            if self._mode in self._block.MODES:
                self._block.command(self._mode)
        self._block.tags[HEARTBEAT] = 0
        self._stage = Stage.IDLE
