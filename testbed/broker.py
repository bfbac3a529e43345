"""A real Mosquitto on a free loopback port."""

import os
import signal
import socket
import subprocess
import time
from pathlib import Path

from testbed.certificates import certificate
from testbed.programs import free_port, program


class Mosquitto:
    """Running inside a `with` block. It keeps its port, and its sessions, across a restart.

    `users` maps names to passwords. `settings` are further lines of mosquitto.conf.
    With `tls`, clients trust `ca_file`, which is also a client certificate for `key_file`.
    """

    def __init__(self, folder, *, persistence=True, tls=False, users=None, settings=()):
        self.folder = Path(folder) / "mosquitto"
        self.folder.mkdir(parents=True)
        self.port = free_port()
        self.url = f"{'mqtts' if tls else 'mqtt'}://127.0.0.1:{self.port}"
        self.ca_file = self.key_file = None
        self.log_file = self.folder / "mosquitto.log"
        self.process = None
        lines = [
            f"listener {self.port} 127.0.0.1",
            f"allow_anonymous {'false' if users else 'true'}",
            f"persistence {'true' if persistence else 'false'}",
            f"persistence_location {self.folder}/",
            "max_queued_messages 100000",
            "set_tcp_nodelay true",
        ]
        if os.geteuid() == 0:
            # It would become the user `mosquitto`, who cannot enter a test's folder.
            lines.append("user root")
        if tls:
            lines += self._certify()
        if users:
            lines += self._admit(users)
        (self.folder / "mosquitto.conf").write_text("\n".join([*lines, *settings, ""]))

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self):
        with self.log_file.open("a") as log:
            self.process = subprocess.Popen(
                [program("mosquitto"), "-c", self.folder / "mosquitto.conf"], stdout=log, stderr=log
            )
        deadline = time.monotonic() + 60
        while self.process.poll() is None and time.monotonic() < deadline:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return
            time.sleep(0.02)
        self.kill()
        raise RuntimeError(f"Mosquitto did not start:\n{self.log_file.read_text()}")

    def stop(self):
        """Cleanly, so that it saves its sessions and queues."""
        self._end(signal.SIGTERM)

    def kill(self):
        self._end(signal.SIGKILL)

    def restart(self):
        self.stop()
        self.start()

    def _end(self, how):
        if self.process is not None:
            self.process.send_signal(how)
            self.process.wait(60)
            self.process = None

    def _certify(self):
        self.ca_file, self.key_file = certificate(self.folder)
        return [f"cafile {self.ca_file}", f"certfile {self.ca_file}", f"keyfile {self.key_file}"]

    def _admit(self, users):
        file = self.folder / "passwords"
        file.write_text("".join(f"{name}:{password}\n" for name, password in users.items()))
        file.chmod(0o600)
        subprocess.run([program("mosquitto_passwd"), "-U", file], check=True, capture_output=True)
        return [f"password_file {file}"]
