"""The control channel: `{"do": COMMAND, ...arguments}` in, `{"result"}` or `{"error"}` out."""

import inspect
import json
import time
from typing import Any

from edgetune_sim.blocks.block import Value
from edgetune_sim.loop import Scan
from edgetune_sim.plc import SoftPlc, Write
from edgetune_sim.servers.rig import Rig
from edgetune_sim.servers.wire import Wire


async def answer(rig: Rig, line: bytes) -> str:
    try:
        arguments = json.loads(line)
        if not isinstance(arguments, dict):
            raise ValueError("expected a JSON object")
        name = str(arguments.pop("do", None))
        if name.startswith("_") or name not in vars(Commands):
            raise ValueError(f"no command is called {name!r}")
        rig.catch_up()
        result = getattr(Commands(rig), name)(**arguments)
        return json.dumps({"result": await result if inspect.isawaitable(result) else result})
    except (LookupError, OSError, TypeError, ValueError) as error:
        return json.dumps({"error": str(error)})


class Commands:
    """Documented on edgetune_sim.client.Simulator, which has a method for each."""

    def __init__(self, rig: Rig) -> None:
        self._rig = rig

    def config(self, permit: bool = False) -> dict[str, dict[str, Any]]:
        return self._rig.config(permit=permit)

    def address(self, tag: str) -> object:
        return self._rig.servers[self._rig.holder(tag)].address(tag)

    def read(self, tag: str) -> Value:
        return self._plc(tag).read(tag)

    def set(self, tag: str, value: Value) -> None:
        loop, member = self._plc(tag).locate(tag)
        loop.block.set(member, value)

    def snapshot(self, loop: str) -> Scan:
        return self._rig.loop(loop).snapshot()

    def history(self, loop: str, since: float = 0.0) -> list[Scan]:
        return [scan for scan in self._rig.loop(loop).history if scan.time >= since]

    def writes(self, prefix: str = "", since: float = 0.0) -> list[Write]:
        logged = (write for plc in self._rig.plcs.values() for write in plc.writes)
        wanted = (write for write in logged if write.time >= since and write.tag.startswith(prefix))
        return sorted(wanted, key=lambda write: write.time)

    def status(self, loop: str) -> dict[str, Any]:
        found = self._rig.loop(loop)
        return {
            "tuning": found.tuning,
            "watchdog_trips": found.watchdog.trips if found.watchdog else [],
            "eeprom_writes": found.block.eeprom_writes,
        }

    def load(self) -> dict[str, Any]:
        links = {
            name: {
                "fault": server.wire.fault,
                "connections": len(server.wire.connections),
                "accepted": server.wire.accepted,
                "requests": server.requests,
            }
            for name, server in self._rig.servers.items()
        }
        return {"cpu": time.process_time(), "links": links}

    def operate(self, loop: str, **changes: Any) -> None:
        self._rig.loop(loop).operate(**changes)

    def inject(self, loop: str, **faults: Any) -> None:
        self._rig.loop(loop).inject(**faults)

    def fault_writes(self, tag: str, outcome: str, **options: Any) -> None:
        self._plc(tag).fault_writes(tag, outcome, **options)

    def lag_reads(self, plc: str, lag: float = 0.0, **options: Any) -> None:
        self._wire(plc).plc.lag_reads(lag, **options)

    def fail_link(self, plc: str, fault: str, **options: Any) -> None:
        self._wire(plc).fail(fault, **options)

    async def heal_link(self, plc: str) -> None:
        await self._wire(plc).heal()

    def _plc(self, tag: str) -> SoftPlc:
        return self._rig.plcs[self._rig.holder(tag)]

    def _wire(self, plc: str) -> Wire:
        if plc not in self._rig.servers:
            raise LookupError(f"no PLC is called {plc!r}")
        return self._rig.servers[plc].wire
