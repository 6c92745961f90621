"""What an endpoint's text implies."""

import ipaddress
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
    try:
        if bind:
            socket.bind(endpoint.replace("//localhost:", "//127.0.0.1:"))
        else:
            socket.connect(endpoint)
    except zmq.ZMQError as error:
        problem = f"cannot {'bind' if bind else 'connect to'} {endpoint}: {zmq.strerror(error.errno or 0)}"
        if error.errno == zmq.EADDRINUSE:
            raise StreamError(f"{problem}. Stop the program that has that port, or choose another.") from None
        raise ConfigError(problem) from None
