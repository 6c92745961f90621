"""Someone between the two ends who has broken CURVE: she reads every message, and passes on what she likes."""

import heapq
import time
from collections import Counter
from itertools import count, pairwise
from threading import Event, Thread

import zmq

from qkdpost.link import blocks
from qkdpost.link.messages import Announce, Envelope, Hello
from qkdpost.link.secret import read_secret
from qkdpost.stream.curve import as_client

OTHER = {"sender": "receiver", "receiver": "sender"}


def passed_on(envelope):
    return [(OTHER[envelope.role], envelope)]


def _next_block(envelope):
    return Hello.decode(envelope.body).next_block if envelope.kind == "hello" else 0


class Proxy:
    """`tamper` takes each envelope, and gives pairs of an end and what it gets. `delay` is in seconds, each way."""

    def __init__(self, lab, tamper=passed_on, delay=0.0):
        self.tamper, self.delay, self.heard, self.last_block = tamper, delay, [], 0
        self._keys, self._target, self._closing = read_secret(lab.secret).sockets, lab.endpoint, Event()
        self._context = zmq.Context()
        self._front = self._context.socket(zmq.ROUTER)
        self._front.sndhwm = 0
        self._front.curve_secretkey, self._front.curve_server = self._keys["sender"].secret, True
        port = self._front.bind_to_random_port("tcp://127.0.0.1")
        lab.settings["receiver"]["link"]["endpoint"] = f"tcp://127.0.0.1:{port}"
        self._thread = Thread(target=self._relay)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        self._closing.set()
        self._thread.join()
        self._context.destroy(linger=0)

    def _relay(self):
        back, caller, due, order = self._context.socket(zmq.DEALER), b"", [], count()
        back.sndhwm, back.linger, back.reconnect_ivl = 0, 0, 20
        as_client(back, self._keys["receiver"], self._keys["sender"].public)
        back.connect(self._target)
        while not self._closing.is_set():
            wait = max(due[0][0] - time.monotonic(), 0.001) if due else 0.05
            for socket in zmq.select([self._front, back], [], [], wait)[0]:
                *name, data = socket.recv_multipart()
                caller, envelope = name[0] if name else caller, Envelope.decode(data)
                self.last_block = max(self.last_block, envelope.topic, _next_block(envelope))
                self.heard.append(
                    envelope.model_copy(update={"body": b""}) if envelope.kind == "parities" else envelope
                )
                for end, message in self.tamper(envelope):
                    heapq.heappush(due, (time.monotonic() + self.delay, next(order), end, message.encode()))
            while due and due[0][0] <= time.monotonic():
                *_, end, data = heapq.heappop(due)
                back.send(data) if end == "sender" else self._front.send_multipart([caller, data])

    def reused_keys(self):
        """The one-time keys that made more than one tag."""
        uses = Counter((own.role, own.key) for own in self.heard if own.tag)
        return [key for key, times in uses.items() if times > 1]

    def reused_pulses(self):
        """The stretches that overlap an earlier one, of the blocks that got past their announcement."""
        begun = {(own.meeting, own.topic) for own in self.heard if own.kind in ("reveal", "measured")}
        stretches = sorted(
            (int(announcement.edges[0]), int(announcement.edges[-1]))
            for own in self.heard
            if own.kind == "announce" and (own.meeting, own.topic) in begun
            for announcement in blocks.announcements_in(Announce.decode(own.body))
        )
        assert stretches
        return [later for earlier, later in pairwise(stretches) if later[0] < earlier[1]]
