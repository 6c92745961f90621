"""What an endpoint's text implies."""

import errno
import ipaddress
import os
import socket as sockets
import stat
from contextlib import suppress

import zmq

from qkdpost.stream.curve import Socket
from qkdpost.support.errors import ConfigError, StreamError


def _host(endpoint: str) -> str:
    return endpoint.removeprefix("tcp://").rpartition(":")[0]


def is_local(endpoint: str) -> bool:
    """Whether only this machine can be at the other end. A name other than localhost is not looked up."""
    with suppress(ValueError):
        return ipaddress.ip_address(_host(endpoint).strip("[]")).is_loopback
    return endpoint.startswith("ipc://") or _host(endpoint) == "localhost"


def reachable(endpoint: str) -> str:
    """Where a client on this machine finds a socket that is bound to `endpoint`."""
    host = _host(endpoint)
    local = {"*": "127.0.0.1", "0.0.0.0": "127.0.0.1", "localhost": "127.0.0.1", "[::]": "[::1]"}.get(host, host)
    return endpoint.replace(host, local, 1)


def attach(socket: Socket, endpoint: str, *, bind: bool) -> None:
    """Bind or connect, with keep-alives so that a peer that lost power is noticed."""
    socket.ipv6 = "[" in endpoint
    socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 30, 5
    if bind and endpoint.startswith("ipc://") and not endpoint.startswith("ipc://@"):
        _refuse_taken_path(endpoint.removeprefix("ipc://"))
    try:
        if bind:
            socket.bind(endpoint.replace("//localhost:", "//127.0.0.1:"))
        else:
            socket.connect(endpoint)
    except zmq.ZMQError as error:
        problem = f"cannot {'bind' if bind else 'connect to'} {endpoint}: {zmq.strerror(error.errno or 0)}"
        if error.errno == zmq.EADDRINUSE:
            raise StreamError(f"{problem}. Stop the program that has that port, or choose another.") from None
        if error.errno in (errno.EADDRNOTAVAIL, errno.ENODEV, errno.ENETDOWN):
            raise StreamError(f"{problem}. Check the address, or try again once its interface is up.") from None
        raise ConfigError(problem) from None


def _refuse_taken_path(path: str) -> None:
    """libzmq deletes whatever is at the path. Only a socket on which nobody listens may go."""
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(os.lstat(path).st_mode):
        raise ConfigError(f"cannot bind ipc://{path}: that exists and is no socket. Choose another name.")
    with sockets.socket(sockets.AF_UNIX) as probe:
        probe.settimeout(1)
        if probe.connect_ex(path) not in (errno.ECONNREFUSED, errno.ENOENT):
            raise StreamError(
                f"cannot bind ipc://{path}: it is in use. Stop the program that has it, or choose another."
            )
