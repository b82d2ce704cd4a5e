"""A device behind a real sshd on loopback. systemd and user accounts are stood in for."""

import getpass
import json
import os
import socket
import subprocess
import sys
import sysconfig
import threading
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

from tests.support import free_port, listens, program, wait_for


@contextmanager
def ssh_device(home, prefix, packages=None):
    (home / "bin").mkdir(parents=True)
    scripts = dict.fromkeys(
        ("loginctl", "useradd", "chown", "journalctl"), f'echo "$0 $*" >> {home}/calls'
    )
    scripts["systemctl"] = (
        'case "$*" in *daemon-reload) exit;; esac\n'
        f'exec {sys.executable} -IS {Path(__file__).with_name("stand_in_systemctl.py")} "$@"'
    )
    for name, line in scripts.items():
        (home / "bin" / name).write_text(f"#!/bin/sh\n{line}\n")
        (home / "bin" / name).chmod(0o755)
    for key in ("host", "user"):
        subprocess.run(
            [program("ssh-keygen"), "-qN", "", "-t", "ed25519", "-f", home / key], check=True
        )
    # The device sees this environment's packages, so that nothing is downloaded.
    variables = (
        f"PATH={home}/bin:/usr/bin:/bin STAND_IN_HOME={home} PIP_NO_INDEX=1 "
        f"PYTHONPATH={packages or sysconfig.get_path('purelib')}"
    )
    port = free_port()
    (home / "sshd_config").write_text(
        f"ListenAddress 127.0.0.1:{port}\nHostKey {home}/host\nAuthorizedKeysFile {home}/user.pub\n"
        f"StrictModes no\nPidFile none\nPasswordAuthentication no\nUsePAM yes\n"
        f'ForceCommand {variables} /bin/sh -c "$SSH_ORIGINAL_COMMAND"\n'
    )
    (home / "known_hosts").write_text(f"jetson {(home / 'host.pub').read_text()}")
    if os.geteuid() == 0:
        os.makedirs("/run/sshd", exist_ok=True)
    options = [
        f"IdentityFile={home}/user",
        f"UserKnownHostsFile={home}/known_hosts",
        "HostKeyAlias=jetson",
        "BatchMode=yes",
        "IdentitiesOnly=yes",
        "KexAlgorithms=curve25519-sha256",  # the default is slower
    ]

    def arguments(through=port):
        ssh = [f"--ssh-option={option}" for option in (*options, f"Port={through}")]
        return [
            f"{getpass.getuser()}@127.0.0.1",
            *ssh,
            "--prefix",
            home / prefix,
            "--python",
            sys.executable,
        ]

    def running():
        pid = json.loads((home / "service").read_text())["pid"]
        return pid, Path(os.readlink(f"/proc/{pid}/cwd")).name

    with subprocess.Popen(
        [program("sshd"), "-De", "-f", home / "sshd_config"], stderr=subprocess.DEVNULL
    ) as sshd:
        try:
            wait_for(lambda: listens(port))
            yield SimpleNamespace(
                home=home, port=port, prefix=home / prefix, arguments=arguments, running=running
            )
        finally:
            sshd.kill()
            stop = [home / "bin/systemctl", "disable"]
            subprocess.run(stop, env={"STAND_IN_HOME": str(home)}, check=True)


def cutting_proxy(port, after_bytes, connections=2, is_download=False):
    """A port that leads to sshd, until a connection has uploaded, or downloaded, that much."""
    server = socket.create_server(("127.0.0.1", 0))

    def pump(source, target, left):
        with suppress(OSError):
            while left > 0 and (block := source.recv(4096)):
                target.sendall(block)
                left -= len(block)
            for end in (source, target):
                end.shutdown(socket.SHUT_RDWR)

    def accept():
        up, down = (1e9, after_bytes) if is_download else (after_bytes, 1e9)
        for _ in range(connections):
            client, sshd = server.accept()[0], socket.create_connection(("127.0.0.1", port))
            for ends in ((client, sshd, up), (sshd, client, down)):
                threading.Thread(target=pump, args=ends, daemon=True).start()
        server.close()

    threading.Thread(target=accept, daemon=True).start()
    return server.getsockname()[1]
