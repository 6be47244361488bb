"""Small PLCs that misbehave to order, on loopback."""

import asyncio
import socket
import struct
from collections import defaultdict, deque
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime, timedelta

from asyncua import Server, ua
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.x509.oid import NameOID


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.002)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def with_crc(frame):
    crc = 0xFFFF
    for byte in frame:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ 0xA001 * (crc & 1)
    return frame + crc.to_bytes(2, "little")


class Listener:
    def __init__(self):
        self.writers = []
        self.resets = 0  # connections that ended with a TCP reset
        self._tasks = set()

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.hang_up()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def hang_up(self):
        for writer in self.writers:
            writer.transport.abort()

    async def _accept(self, reader, writer):
        self._tasks.add(asyncio.current_task())
        self.writers.append(writer)
        try:
            await self.serve(reader, writer)
        except ConnectionResetError:
            self.resets += 1
        except (asyncio.IncompleteReadError, asyncio.CancelledError):
            pass
        finally:
            writer.close()


class ModbusDevice(Listener):
    """Unit 1 and 2, written from the standard. Each of `tricks` replaces one answer."""

    def __init__(self, rtu=False):
        super().__init__()
        self.rtu = rtu
        self.registers = dict.fromkeys(range(400), 0)
        self.coils = dict.fromkeys(range(40), 0)
        self.functions = {1, 2, 3, 4, 5, 6, 15, 16, 22}
        self.locked = set()  # addresses that refuse a write
        self.answers = asyncio.Event()  # holds every answer back while it is clear
        self.answers.set()
        self.max_read = 125
        self.requests = []
        self.heard_at, self.answered_at = [], []
        self.tricks = deque()

    async def serve(self, reader, writer):
        while frame := await reader.read(300):
            self.heard_at.append(asyncio.get_running_loop().time())
            unit, pdu = (frame[0], frame[1:-2]) if self.rtu else (frame[6], frame[7:])
            self.requests.append(pdu)
            reply = self.answer(pdu) if unit in (1, 2) else None
            if self.tricks:
                reply = self.tricks.popleft()(reply)
                reply = await reply if asyncio.iscoroutine(reply) else reply
            await self.answers.wait()
            if reply is not None:
                body = bytes([unit]) + reply
                self.answered_at.append(asyncio.get_running_loop().time())
                writer.write(
                    with_crc(body) if self.rtu else frame[:4] + len(body).to_bytes(2) + body
                )

    def hold_next_answer(self):
        release = asyncio.Event()

        async def hold(reply):
            await release.wait()
            return reply

        self.tricks.append(hold)
        return release

    def answer(self, pdu):
        function, address, count = struct.unpack(">BHH", pdu[:5])
        if function not in self.functions:
            return bytes([function | 0x80, 1])
        memory = self.coils if function in (1, 2, 5, 15) else self.registers
        span = range(address, address + (1 if function in (5, 6, 22) else count))
        if not all(place in memory for place in span) or (function > 4 and address in self.locked):
            return bytes([function | 0x80, 2])
        if function in (1, 2):
            bits = sum(memory[place] << k for k, place in enumerate(span))
            return bytes([function, (count + 7) // 8]) + bits.to_bytes((count + 7) // 8, "little")
        if function in (3, 4):
            data = b"".join(memory[place].to_bytes(2) for place in span)
            return bytes([function, len(data)]) + data if count <= self.max_read else b"\x83\x03"
        if function == 22:
            memory[address] = memory[address] & count | int.from_bytes(pdu[5:]) & ~count
            return pdu
        values = {5: [count == 0xFF00], 6: [count], 15: pdu[6:]}.get(function)
        memory.update(zip(span, values or struct.unpack(f">{count}H", pdu[6:]), strict=True))
        return pdu[:5]


class Cable(Listener):
    """A TCP relay that remembers what the client sent, and can hold the answers back."""

    def __init__(self, target):
        super().__init__()
        self.target = target
        self.sent = b""
        self.answers = asyncio.Event()
        self.answers.set()

    async def serve(self, reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", self.target)

        async def answer():
            with suppress(ConnectionError):
                while data := await far_reader.read(65536):
                    await self.answers.wait()
                    writer.write(data)
            writer.close()

        answering = asyncio.create_task(answer())
        try:
            while data := await reader.read(65536):
                self.sent += data
                far_writer.write(data)
        finally:
            answering.cancel()
            far_writer.close()


def certificate(name, *, issuer=None, ca=False, days=30, host="plc.example"):
    """A certificate and its key; `issuer` is another such pair."""
    key = rsa.generate_private_key(65537, 2048)
    subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
    signer, signing_key = (issuer[0].subject, issuer[1]) if issuer else (subject, key)
    end = datetime.now(UTC) + timedelta(days=days)
    names = [x509.UniformResourceIdentifier(f"urn:{name}"), x509.DNSName(host)]
    builder = x509.CertificateBuilder(
        signer, subject, key.public_key(), x509.random_serial_number(), end - timedelta(365), end
    )
    builder = builder.add_extension(x509.SubjectAlternativeName(names), critical=False)
    builder = builder.add_extension(x509.BasicConstraints(ca, None), critical=True)
    return builder.sign(signing_key, hashes.SHA256()), key


class OpcUaPlc:
    """An asyncua server that records writes as they came, and answers them as told."""

    URI = "urn:plant"

    def __init__(self, server, port, namespace):
        self.server, self.port, self.namespace = server, port, namespace
        self.writes, self.reads = [], []  # requests for the plant's nodes
        self.verdicts = defaultdict(deque)
        self.secret_limit = None
        service = server.iserver.attribute_service
        self._write, self._read = service.write, service.read
        service.write, service.read = self._on_write, self._on_read

    async def add(self, name, value, kind="Float", *, writable=True, parent=None, node=None):
        node = await (parent or self.server.nodes.objects).add_variable(
            ua.NodeId(node or name, self.namespace),
            ua.QualifiedName(name, self.namespace),
            ua.Variant(value, ua.VariantType[kind]),
        )
        await node.set_writable(writable)
        self.writes.clear()
        return node

    async def folder(self, name, parent=None, node=None):
        return await (parent or self.server.nodes.objects).add_object(
            ua.NodeId(node or name, self.namespace), ua.QualifiedName(name, self.namespace)
        )

    async def _on_write(self, params, *args, **kwargs):
        items = [item for item in params.NodesToWrite if item.NodeId.NamespaceIndex]
        if items:
            self.writes.append([(item.NodeId.Identifier, item.Value) for item in items])
        results = await self._write(params, *args, **kwargs)
        verdicts = (self.verdicts[item.NodeId.Identifier] for item in params.NodesToWrite)
        return [
            ua.StatusCode(getattr(ua.StatusCodes, told.popleft())) if told else result
            for told, result in zip(verdicts, results, strict=True)
        ]

    def _on_read(self, params):
        if self.secret_limit and len(params.NodesToRead) > self.secret_limit:
            raise ua.uaerrors.BadTooManyOperations
        if any(item.NodeId.NamespaceIndex for item in params.NodesToRead):
            self.reads.append(params.NodesToRead)
        return self._read(params)


@asynccontextmanager
async def opcua_plc(policies=("NoSecurity",), identity=None, user_manager=None):
    server, port = Server(user_manager=user_manager), free_port()
    await server.init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    server.set_security_policy([ua.SecurityPolicyType[policy] for policy in policies])
    if identity:
        server.iserver.certificate, server.iserver.private_key = identity
    namespace = await server.register_namespace(OpcUaPlc.URI)
    async with server:
        yield OpcUaPlc(server, port, namespace)
