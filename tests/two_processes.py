"""Run by test_jax.py inside a new network namespace: bring up loopback, and run a command as two hosts."""

import fcntl
import socket
import struct
import subprocess
import sys

SIOCSIFFLAGS, IFF_UP = 0x8914, 1

if __name__ == "__main__":
    assert [name for _, name in socket.if_nameindex() if name.startswith(("eth", "en", "wl"))] == [], (
        "not in a private namespace"
    )
    with socket.socket() as handle:
        fcntl.ioctl(handle, SIOCSIFFLAGS, struct.pack("16sH22x", b"lo", IFF_UP))
    socket.sethostname("localhost")
    cluster = ["devices.coordinator=127.0.0.1:29500", "devices.processes=2"]
    hosts = [subprocess.Popen([*sys.argv[1:], *cluster, f"devices.process={k}"]) for k in range(2)]
    try:
        sys.exit(any([host.wait(300) for host in hosts]))
    finally:
        for host in hosts:
            host.kill()
