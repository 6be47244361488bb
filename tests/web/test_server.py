import socket
import ssl
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address

import httpx
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from edgetune.service.config.loader import parse_config
from edgetune.service.errors import Conflict, Invalid, Unavailable
from edgetune.web.server import running

TLS = {"tls_cert": "cert.pem", "tls_key": "key.pem"}


def config(folder, plcs=None, **service):
    document = {"service": {"listen": "127.0.0.1:0", **service}, "plcs": plcs or {}}
    return parse_config(document, folder)


def make_certificate(folder):
    key, name = ec.generate_private_key(ec.SECP256R1()), x509.Name.from_rfc4514_string("CN=test")
    now, address = datetime.now(UTC), x509.IPAddress(ip_address("127.0.0.1"))
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now, now + timedelta(1))
    builder = builder.add_extension(x509.SubjectAlternativeName([address]), critical=False)
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    (folder / "cert.pem").write_bytes(builder.sign(key, hashes.SHA256()).public_bytes(pem))
    (folder / "key.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    )


async def test_it_serves_over_tls(tmp_path):
    make_certificate(tmp_path)
    trust = ssl.create_default_context(cafile=tmp_path / "cert.pem")
    async with (
        running(config(tmp_path, **TLS)) as server,
        httpx.AsyncClient(verify=trust, trust_env=False) as client,
    ):
        assert server.url.startswith("https://")
        assert (await client.get(f"{server.url}/healthz")).json()["alive"]


async def test_a_key_that_is_no_key_is_explained(tmp_path):
    make_certificate(tmp_path)
    (tmp_path / "key.pem").write_text("secret")
    with pytest.raises(Invalid, match="tls_key"):
        async with running(config(tmp_path, **TLS)):
            pass


async def test_it_starts_with_its_plc_down_and_keeps_its_folder_and_port_to_itself(tmp_path):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        plcs = {"gone": {"url": f"modbus+tcp://127.0.0.1:{unused.getsockname()[1]}"}}
        async with running(config(tmp_path, plcs)) as server:
            assert server.service.ready
            with pytest.raises(Conflict, match="already using"):
                async with running(config(tmp_path)):
                    pass
            taken = config(tmp_path, data_dir="other", listen=server.url.removeprefix("http://"))
            with pytest.raises(Unavailable, match="cannot listen"):
                async with running(taken):
                    pass
