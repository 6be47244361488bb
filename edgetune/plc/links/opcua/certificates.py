"""edgetune's own application certificate, and the check of a server's."""

import hashlib
import ipaddress
import os
import re
import socket
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import rsa
from cryptography.hazmat.primitives.serialization import Encoding
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID
from filelock import FileLock

from edgetune.plc.links.link import LinkDown

CLIENT_CERTIFICATE = "client.der"
CLIENT_KEY = "client-key.pem"

_LIFETIME = timedelta(days=20 * 365)  # every PLC would have to trust a new one afresh
_BACKDATING = timedelta(days=365)  # PLC clocks are often behind
_REJECTED_KEPT = 50


@dataclass(frozen=True)
class Identity:
    certificate: x509.Certificate
    key: rsa.RSAPrivateKey
    uri: str  # servers refuse a session whose application URI is not the certificate's


def client_identity(pki: Path) -> Identity:
    """Load edgetune's certificate, making one the first time. It is never replaced."""
    path = pki / CLIENT_CERTIFICATE
    try:
        if not path.exists():
            pki.mkdir(parents=True, exist_ok=True)
            with FileLock(pki / ".lock"):
                if not path.exists():
                    _generate(pki)
        certificate = _parse(path.read_bytes())
        # Our own file; the full check of an RSA key would slow every reconnection.
        key = serialization.load_pem_private_key(
            (pki / CLIENT_KEY).read_bytes(), None, unsafe_skip_rsa_key_validation=True
        )
    except (OSError, ValueError, TypeError, UnsupportedAlgorithm) as error:
        raise LinkDown(f"cannot load edgetune's certificate and key from {pki}: {error}") from None
    uris = _names(certificate).get_values_for_type(x509.UniformResourceIdentifier)
    if not isinstance(key, rsa.RSAPrivateKey) or key.public_key() != certificate.public_key():
        raise LinkDown(f"{pki / CLIENT_KEY} is not the RSA key of {path}")
    if not uris:
        raise LinkDown(f"{path} names no application URI")
    if problem := _out_of_date(certificate):
        raise LinkDown(f"{path} {problem}; replace it, or delete it to have a new one made")
    return Identity(certificate, key, uris[0])


def _generate(pki: Path) -> None:
    host = re.sub(r"[^A-Za-z0-9.-]", "-", socket.gethostname())
    key = rsa.generate_private_key(65537, 2048)  # the size that every policy and PLC takes
    name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, f"edgetune@{host}"[:64])])
    names = [x509.UniformResourceIdentifier(f"urn:{host}:edgetune"), x509.DNSName(host)]
    # What OPC 10000-6 asks of a self-signed application certificate.
    usage = x509.KeyUsage(
        digital_signature=True,
        content_commitment=True,
        key_encipherment=True,
        data_encipherment=True,
        key_cert_sign=True,
        key_agreement=False,
        crl_sign=False,
        encipher_only=False,
        decipher_only=False,
    )
    purposes = [ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH]
    now, serial = datetime.now(UTC), x509.random_serial_number()
    key_id = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
    authority = x509.AuthorityKeyIdentifier(key_id.digest, [x509.DirectoryName(name)], serial)
    certificate = (
        x509.CertificateBuilder(
            name, name, key.public_key(), serial, now - _BACKDATING, now + _LIFETIME
        )
        .add_extension(x509.SubjectAlternativeName(names), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.ExtendedKeyUsage(purposes), critical=False)
        .add_extension(key_id, critical=False)
        .add_extension(authority, critical=False)
        .sign(key, hashes.SHA256())
    )
    secret = key.private_bytes(
        Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    _save(pki / CLIENT_KEY, secret, 0o600)
    _save(pki / CLIENT_CERTIFICATE, certificate.public_bytes(Encoding.DER), 0o644)


def _save(path: Path, content: bytes, mode: int) -> None:
    draft = path.with_suffix(".new")
    draft.unlink(missing_ok=True)
    with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)


def fingerprint(certificate: x509.Certificate) -> str:
    return "sha256:" + hashlib.sha256(certificate.public_bytes(Encoding.DER)).hexdigest()


def trusted_server(
    offered: bytes | None, host: str, pin: Path | str | None, pki: Path
) -> x509.Certificate:
    """The certificate that a server offers, if it is pinned or trusted. Raises LinkDown."""
    try:
        # A chain may follow; a DER sequence of this size gives its length in bytes 2 and 3.
        chain = offered or b""
        certificate = x509.load_der_x509_certificate(chain[: 4 + int.from_bytes(chain[2:4])])
    except ValueError:
        raise LinkDown("the server offers no valid certificate") from None
    mark = fingerprint(certificate)
    if pin is not None:
        if mark != _pinned(pin):
            raise LinkDown(
                f"untrusted server certificate: its fingerprint is {mark}, which is not the one "
                "pinned by server_certificate. If the PLC's own tool shows this fingerprint, "
                f'set server_certificate = "{mark}"'
            )
    elif doubt := _why_untrusted(certificate, host, pki / "trusted"):
        copy = _keep_rejected(certificate, pki)
        move = f", or move {copy} to {pki / 'trusted'}" if copy else ""
        raise LinkDown(
            f"untrusted server certificate: {doubt}. Its fingerprint is {mark}. If the PLC's own "
            f'tool shows the same, set server_certificate = "{mark}"{move}'
        )
    if problem := _out_of_date(certificate):
        raise LinkDown(f"the server's certificate ({mark}) {problem}")
    return certificate


def _pinned(pin: Path | str) -> str:
    if isinstance(pin, str):
        return pin
    try:
        return fingerprint(_parse(pin.read_bytes()))
    except OSError as error:
        raise LinkDown(f"cannot read server_certificate {pin}: {error.strerror}") from None
    except ValueError:
        raise LinkDown(f"server_certificate {pin} is not a DER or PEM certificate") from None


def _why_untrusted(certificate: x509.Certificate, host: str, folder: Path) -> str | None:
    """The reason why the trusted folder does not cover a certificate; None if it does."""
    trusted = list(_certificates_in(folder))
    if _revoked(certificate, folder):
        return "it has been revoked"
    if certificate in trusted:
        return None
    if not any(_issued(certificate, authority) for authority in trusted):
        return "it is neither pinned nor in the trusted folder"
    # An authority vouches for every device on the site, and only one of them is this PLC.
    if not _is_for(certificate, host):
        return f"a trusted authority issued it, but not for {host}"
    return None


def _certificates_in(folder: Path) -> Iterator[x509.Certificate]:
    for path in sorted(folder.glob("*")):
        with suppress(OSError, ValueError):
            yield _parse(path.read_bytes())


def _issued(certificate: x509.Certificate, authority: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(authority)
        constraints = authority.extensions.get_extension_for_class(x509.BasicConstraints).value
    except (ValueError, TypeError, InvalidSignature, x509.ExtensionNotFound):
        return False
    return constraints.ca and not _out_of_date(authority)


def _revoked(certificate: x509.Certificate, folder: Path) -> bool:
    for path in folder.glob("*.crl"):
        try:
            data = path.read_bytes()
            revocations = (x509.load_pem_x509_crl if _is_pem(data) else x509.load_der_x509_crl)(
                data
            )
        except (OSError, ValueError):
            raise LinkDown(f"cannot read the revocation list {path}") from None
        entry = revocations.get_revoked_certificate_by_serial_number(certificate.serial_number)
        if entry is not None and revocations.issuer == certificate.issuer:
            return True
    return False


def _is_for(certificate: x509.Certificate, host: str) -> bool:
    names = _names(certificate)
    with suppress(ValueError):
        if ipaddress.ip_address(host) in names.get_values_for_type(x509.IPAddress):
            return True
    return host.lower() in (name.lower() for name in names.get_values_for_type(x509.DNSName))


def _keep_rejected(certificate: x509.Certificate, pki: Path) -> Path | None:
    folder = pki / "rejected"
    path = folder / f"{fingerprint(certificate).removeprefix('sha256:')[:16]}.der"
    with suppress(OSError):
        (pki / "trusted").mkdir(parents=True, exist_ok=True)
        folder.mkdir(exist_ok=True)
        if not path.exists() and len(list(folder.iterdir())) < _REJECTED_KEPT:
            _save(path, certificate.public_bytes(Encoding.DER), 0o644)
        if path.exists():
            return path
    return None


def _out_of_date(certificate: x509.Certificate) -> str | None:
    now = datetime.now(UTC)
    if now > certificate.not_valid_after_utc:
        return f"expired on {certificate.not_valid_after_utc:%Y-%m-%d}"
    if now < certificate.not_valid_before_utc:
        return f"is not valid until {certificate.not_valid_before_utc:%Y-%m-%d %H:%M} UTC"
    return None


def _names(certificate: x509.Certificate) -> x509.SubjectAlternativeName:
    try:
        return certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return x509.SubjectAlternativeName([])


def _parse(data: bytes) -> x509.Certificate:
    load = x509.load_pem_x509_certificate if _is_pem(data) else x509.load_der_x509_certificate
    return load(data)


def _is_pem(data: bytes) -> bool:
    return b"-----BEGIN" in data
