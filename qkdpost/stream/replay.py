"""Replaying records into a pull or sub socket, which acknowledges nothing."""

from collections.abc import Iterable

import zmq

from qkdpost.config.stream import Stream
from qkdpost.stream import curve
from qkdpost.stream.connection import Address
from qkdpost.stream.endpoints import attach, is_local
from qkdpost.support.errors import ConfigError, StreamError


def replay(payloads: Iterable[bytes], stream: Stream, address: Address, timeout: float) -> int:
    """Stand in for the acquisition: connect if the service binds, and bind if it connects. Returns how many left."""
    if stream.connect and (address.keys or not is_local(stream.connect)):
        raise ConfigError("`send` stands in for an acquisition that binds only on loopback and without CURVE")
    context: curve.Context = zmq.Context()
    socket = context.socket(zmq.PUSH if stream.socket == "pull" else zmq.XPUB)
    milliseconds, count = round(1000 * timeout), 0
    socket.sndtimeo, socket.rcvtimeo, socket.immediate, socket.linger = milliseconds, milliseconds, True, 0
    try:
        if address.keys:
            curve.as_client(socket, *address.keys)
        attach(socket, address.endpoint, bind=bool(stream.connect))
        topic = []
        if stream.socket == "sub":
            socket.setsockopt(zmq.XPUB_NODROP, 1)
            socket.recv()  # the subscription, before which all would be dropped
            topic = [stream.topic.encode()]
        for payload in payloads:
            socket.send_multipart([*topic, payload])
            count += 1
        socket.linger = milliseconds
    except zmq.Again:
        raise StreamError(
            f"{address.endpoint} took no record in {timeout:g} s. Is `qkdpost serve` running, with matching keys?"
        ) from None
    finally:
        context.destroy()
    return count
