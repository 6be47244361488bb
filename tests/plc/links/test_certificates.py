import os
import stat
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.serialization import Encoding

from edgetune.plc.links.link import LinkDown
from edgetune.plc.links.opcua.certificates import (
    CLIENT_KEY,
    client_identity,
    fingerprint,
    trusted_server,
)
from tests.plc.links.devices import certificate


@pytest.fixture(scope="module")
def authority():
    return certificate("authority", ca=True)


def der(pair):
    return pair[0].public_bytes(Encoding.DER)


def trust(pki, pair):
    (pki / "trusted").mkdir(exist_ok=True)
    (pki / "trusted" / "one.pem").write_bytes(pair[0].public_bytes(Encoding.PEM))


def test_one_long_lived_identity_is_made_however_many_ask(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        identities = list(pool.map(client_identity, [tmp_path / "pki"] * 4))
    (made,) = {identity.certificate for identity in identities}
    assert made.not_valid_after_utc > datetime.now(UTC) + timedelta(days=15 * 365)
    if os.name == "posix":
        assert stat.S_IMODE((tmp_path / "pki" / CLIENT_KEY).stat().st_mode) == 0o600


def test_a_damaged_identity_is_reported_and_not_replaced(tmp_path):
    client_identity(tmp_path)
    (tmp_path / CLIENT_KEY).write_bytes(b"damaged")
    with pytest.raises(LinkDown, match="cannot load"):
        client_identity(tmp_path)
    assert (tmp_path / CLIENT_KEY).read_bytes() == b"damaged"


def test_an_authority_vouches_for_the_named_host_until_it_revokes(tmp_path, authority):
    server, now = certificate("plc", issuer=authority), datetime.now(UTC)
    trust(tmp_path, authority)

    assert trusted_server(der(server) + der(authority), "PLC.example", None, tmp_path) == server[0]
    with pytest.raises(LinkDown, match=r"not for other\.example"):
        trusted_server(der(server), "other.example", None, tmp_path)

    entry = x509.RevokedCertificateBuilder(server[0].serial_number, now).build()
    revocations = x509.CertificateRevocationListBuilder(
        authority[0].subject, now, now + timedelta(1), [], [entry]
    ).sign(authority[1], hashes.SHA256())
    (tmp_path / "trusted" / "site.crl").write_bytes(revocations.public_bytes(Encoding.DER))
    with pytest.raises(LinkDown, match="revoked"):
        trusted_server(der(server), "plc.example", None, tmp_path)


def test_a_namesake_of_the_authority_and_a_trusted_plc_vouch_for_nobody(tmp_path, authority):
    namesake = certificate("authority")
    server = certificate("plc", issuer=namesake)
    for trusted in (authority, namesake):
        trust(tmp_path, trusted)
        with pytest.raises(LinkDown, match="untrusted"):
            trusted_server(der(server), "plc.example", None, tmp_path)


def test_a_pin_does_not_excuse_expiry(tmp_path):
    server = certificate("plc", days=-1)
    with pytest.raises(LinkDown, match="expired on"):
        trusted_server(der(server), "plc.example", fingerprint(server[0]), tmp_path)


@pytest.mark.parametrize("offered", [None, b"", b"not a certificate"])
def test_no_certificate_is_not_a_trusted_one(tmp_path, offered):
    with pytest.raises(LinkDown, match="no valid certificate"):
        trusted_server(offered, "plc.example", None, tmp_path)
