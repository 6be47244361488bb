"""Runs a Controller's plans on a soft PLC, with the links' own tags but no sockets."""

import math
import struct
from functools import partial

import numpy as np

from edgetune.control.record import Record
from edgetune.control.span import Span
from edgetune.plc.controllers.controller import build_controller
from edgetune.plc.controllers.interface import Mode, Retuning, Scan
from edgetune.plc.controllers.profile import load_profiles
from edgetune.plc.links.modbus.tag import ModbusTag, Order, swap_bytes
from edgetune.plc.links.opcua.tag import OpcUaTag
from edgetune_sim.plc import SoftPlc


def parse_tag(word_order, spec):
    return ModbusTag.parse(spec, Order(word_order)) if word_order else OpcUaTag.parse(spec)


def controller_of(table, word_order=None, profiles=None):
    return build_controller(
        table["controller"],
        table.get("tags", {}),
        parse_tag=partial(parse_tag, word_order),
        protocol="modbus" if word_order else "opcua",
        pv_span=Span(*table.get("pv_range", (0, 200))),
        op_span=Span(*table.get("op_range", (0, 100))),
        sign=1 if table.get("op_raises_pv", True) else -1,
        sample_time=table.get("sample_time", 0.1),
        profiles=profiles or load_profiles(),
    )


class Wiring:
    """A soft PLC's one loop, reached by the links' own tags."""

    def __init__(self, spec):
        self.spec, self.name, self.plc = spec, spec.name, SoftPlc([spec])
        self.loop = self.plc.loops[spec.name]
        self.block = self.loop.block

    def write(self, tag, value):
        if isinstance(tag, OpcUaTag):
            return self.plc.write(tag.identifier, value)
        if tag.function == 6 and tag.address in self.block.COMMANDS:
            return self.plc.write(f"{self.name}.{self.block.COMMANDS[tag.address]}", value)
        member, register = self._register(tag)
        if not tag.table.holds_bits:
            data = tag.pack(tag.type.raw(value, tag.scale))
            value = register.decode(list(struct.unpack(f">{tag.size}H", data)))
        return self.plc.write(f"{self.name}.{member}", value)

    def read(self, tag):
        if isinstance(tag, OpcUaTag):
            return float(self.plc.served(tag.identifier)[0])
        member, register = self._register(tag)
        words = register.encode(self.plc.served(f"{self.name}.{member}")[0])
        if tag.table.holds_bits:
            return float(words[0])
        shape, swap = struct.Struct(tag.format), tag.swapped
        data = struct.pack(f">{len(words)}H", *words)
        return tag.stored(shape.unpack(swap_bytes(data) if swap else data)[0] * tag.scale)

    def _register(self, tag):
        rows = {(r.table, r.address): (member, r) for member, r in self.block.REGISTERS}
        return rows[tag.table, tag.address]


class Bench(Wiring):
    """A scan follows every write, as it may on a real PLC, so each state between them runs."""

    def __init__(self, pair, sign=None, *, controller=(), loop=(), **block_keys):
        super().__init__(pair.spec(sign, **block_keys))
        table = pair.loop_table(self.spec) | dict(loop)
        table["controller"] |= dict(controller)
        self.controller = controller_of(table, pair.word_order)
        self.sign = 1 if self.spec.op_raises_pv else -1

    def wait(self, scans=1):
        self.plc.advance_to(self.plc.time + scans * self.spec.sample_time)

    def full(self):
        return {role: self.read(self.controller.tags[role]) for role in self.controller.readable}

    def status(self):
        full = self.full()
        return self.controller.status({role: full[role] for role in self.controller.live})

    def run(self, plan):
        for step in plan:
            if not isinstance(step, Scan):
                tag = self.controller.tags[step.role]
                assert self.write(tag, step.value) == "applied", step
            self.wait()
            if not isinstance(step, Scan) and step.sticks:
                assert math.isclose(self.read(tag), step.value, rel_tol=1e-6), step

    def take(self):
        found = self.full()
        self.run(self.controller.take(self.status().op, found))
        return found

    def release(self, found):
        for _ in range(2):
            self.run(self.controller.release(found, self.full()))

    def encoded(self, kc, ti, td=0.0):
        setting = self.controller.target(self.full()).stored(self.sign * kc, ti, td)
        return setting, self.controller.encode(setting, self.full())

    def retune(self, tuning):
        through_manual = self.controller.retuning != Retuning.AUTOMATIC
        found = self.take() if through_manual and self.status().mode != Mode.MANUAL else None
        self.run(self.controller.retune(tuning, ("i", "d", "p"), self.full()))
        if found:
            self.release(found)

    def record(self, samples, sp_step=0.0):
        """A trend in automatic, with a setpoint step a tenth of the way in."""
        rows = []
        for k in range(samples):
            if sp_step and k == samples // 10:
                self.run(self.controller.aim(self.status().sp + sp_step, self.full()))
            self.wait()
            status = self.status()
            rows.append((self.plc.time, status.op, status.pv, status.sp))
        return Record(*np.array(rows).T)

    def outputs(self):
        return [scan.op for scan in self.loop.history]
