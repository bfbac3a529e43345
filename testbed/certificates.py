"""A certificate for 127.0.0.1 that signs itself, and so serves as authority, server and client."""

import subprocess

from testbed.programs import program


def certificate(folder):
    """Gives the paths of the certificate and of its key."""
    public, key = folder / "certificate.pem", folder / "key.pem"
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
    names = "-subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    command = [program("openssl"), *request.split(), *names.split(), "-keyout", key, "-out", public]
    subprocess.run(command, check=True, capture_output=True)
    return public, key
