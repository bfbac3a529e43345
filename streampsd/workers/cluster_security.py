"""The address and the certificates of a Dask cluster."""

import ssl
from pathlib import Path

from distributed import Security
from distributed.comm import get_address_host_port

from streampsd.core.errors import InputError

TLS = "tls://"


def security(
    address: str,
    ca_file: Path | None = None,
    cert_file: Path | None = None,
    key_file: Path | None = None,
) -> Security | None:
    """Gives the certificates for a tls:// address. Dask's own configuration fills in the rest.

    It uses no network. Raises InputError if the address or a certificate cannot be used.
    """
    try:
        get_address_host_port(address)
    except (ValueError, NotImplementedError):
        form = "tcp://HOST:PORT, or tls://HOST:PORT"
        raise InputError(f"executor.address: must look like {form}, not {address!r}") from None
    if not address.startswith(TLS):
        return None
    files = {"tls_ca_file": ca_file, "tls_client_cert": cert_file, "tls_client_key": key_file}
    found = Security(**{key: str(path) for key, path in files.items() if path})
    tls = found.get_tls_config_for_role("client")
    if not (tls["ca_file"] and tls["cert"]):
        raise InputError(
            "executor: a tls:// address needs ca_file and cert_file, "
            "and key_file unless the key is in cert_file"
        )
    # Dask's own errors name no file, and it would ask on the terminal for a key's passphrase.
    # A value with a newline is the PEM text itself, which Dask's configuration allows.
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        blamed = f"ca_file {tls['ca_file']}"
        if "\n" not in tls["ca_file"]:
            context.load_verify_locations(tls["ca_file"])
        blamed = f"cert_file {tls['cert']} or its key"
        if "\n" not in tls["cert"]:
            context.load_cert_chain(tls["cert"], tls["key"], password="")
    except OSError as error:
        raise InputError(f"executor: {blamed}: {error.strerror}") from None
    return found
