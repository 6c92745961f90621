"""The sockets that [stream] describes, with their keys."""

from contextlib import ExitStack

import zmq

from qkdpost.config.stream import Stream
from qkdpost.stream import curve
from qkdpost.stream.endpoints import attach, is_local
from qkdpost.stream.inlet import Inlet
from qkdpost.support.errors import ConfigError

POLL_MILLISECONDS = 100


class Sockets:
    """Checks the settings and reads the keys. `open` then makes the sockets."""

    def __init__(self, stream: Stream) -> None:
        for endpoint in filter(None, (stream.endpoint, stream.publish)):
            if not (is_local(endpoint) or stream.secret_key or stream.allow_insecure):
                raise ConfigError(
                    f"[stream] {endpoint} reaches beyond this machine without CURVE, and whoever can inject counts can "
                    "inflate the key. Set secret_key (see `qkdpost keygen`), or accept that with allow_insecure = true."
                )
        self._stream = stream
        self._keys = curve.key_pair(stream.secret_key) if stream.secret_key else None

    def open(self, stack: ExitStack) -> None:
        """Bind and connect. All is closed with the stack."""
        stream = self._stream
        context: curve.Context = zmq.Context()
        stack.callback(context.destroy, linger=500)
        self._authenticator = curve.Authenticator(context, stream.authorized_keys) if stream.authorized_keys else None
        self._outlet = context.socket(zmq.PUB) if stream.publish else None
        if self._outlet is not None and stream.publish:
            self._outlet.maxmsgsize = 4096  # subscriptions are all that it receives
            self._secure(self._outlet, None)
            attach(self._outlet, stream.publish, bind=True)
        peer = curve.public_key(stream.server_key) if stream.server_key else None
        self.inlet = Inlet(context, stream, lambda socket: self._secure(socket, peer))
        stack.callback(self.inlet.close)
        self._poller = zmq.Poller()
        self._poller.register(self.inlet.socket, zmq.POLLIN)
        if self._authenticator:
            self._poller.register(self._authenticator.socket, zmq.POLLIN)

    def poll(self, milliseconds: int = POLL_MILLISECONDS) -> tuple[bool, str | None]:
        """Whether messages are waiting, and why a client was refused meanwhile, if one was."""
        ready, authenticator = dict(self._poller.poll(milliseconds)), self._authenticator
        refusal = authenticator.answer() if authenticator and authenticator.socket in ready else None
        return self.inlet.socket in ready, refusal

    def publish(self, topic: bytes, text: str) -> None:
        if self._outlet is not None:
            self._outlet.send_multipart([topic, text.encode()])

    def _secure(self, socket: curve.Socket, peer: bytes | None) -> None:
        if self._keys and peer:
            curve.as_client(socket, self._keys, peer)
        elif self._keys:
            curve.as_server(socket, self._keys)
