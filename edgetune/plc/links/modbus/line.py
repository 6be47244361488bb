"""The lines that carry Modbus, and the settings of one unit on a line."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TcpLine:
    host: str
    port: int
    rtu: bool  # RTU frames through a transparent gateway, not Modbus TCP's own

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def character_time(self) -> float:
        return 0.0

    @property
    def gap(self) -> float:
        """Seconds between frames. A gateway's baud rate is not known, so 9600 is assumed."""
        return 0.004 if self.rtu else 0.0


@dataclass(frozen=True)
class SerialLine:
    device: str
    baud: int
    parity: str  # N, E or O
    stop_bits: int

    def __str__(self) -> str:
        return self.device

    @property
    def rtu(self) -> bool:
        return True

    @property
    def settings(self) -> str:
        return f"{self.baud} baud 8{self.parity}{self.stop_bits}"

    @property
    def character_time(self) -> float:
        return 11 / self.baud

    @property
    def gap(self) -> float:
        """Seconds between frames: 3.5 characters, and by the standard never under 1.75 ms."""
        return max(3.5 * self.character_time, 0.00175)


Line = TcpLine | SerialLine


@dataclass(frozen=True)
class UnitSettings:
    """What a link needs to know of its unit."""

    line: Line
    unit: int
    timeout: float  # s
    max_read: int  # registers in one read
    max_gap: int  # addresses without a tag that one read may span
