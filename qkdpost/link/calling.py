"""The receiver's connections: calling the sender, and calling again whenever a meeting breaks."""

import logging
import secrets
import time

from qkdpost.link.end import End
from qkdpost.link.meeting import GREETING, RESET, Meeting, OtherEndStopped, envelope_in
from qkdpost.link.messages import Broken, Welcome
from qkdpost.link.receiver import ReceiverEnd
from qkdpost.link.transport import Caller
from qkdpost.support.errors import ConfigError, QkdpostError

log = logging.getLogger(__name__)

_POLL_SECONDS, _RETRY_SECONDS = 0.02, 0.2
_KEYS_A_DOUBLING = 32
"""It waits longer between calls as more one-time keys are wasted."""
_WELCOME_SECONDS = 10
"""Once connected, the receiver waits so long for the sender's first message."""
_PATIENCE_SECONDS = 15
"""For so long, handshakes may fail, and the sender may stay away after the receiver's input has ended."""


def call(end: End, receiver: ReceiverEnd, *, follow: bool) -> None:
    """Until the input ends, or with `follow` until told to stop."""
    answered, refused_since, told = time.monotonic(), None, False
    while not (receiver.is_done or end.stop.is_set()):
        with Caller(end.link.endpoint, end.secret) as caller:
            meeting = Meeting("receiver", secrets.token_bytes(16), end.keyring, caller.send)
            try:
                _meet(end, receiver, caller, meeting)
            except Broken as error:
                if meeting.greetings:
                    log.warning("The blocks in flight are dropped, because %s.", error)
            except QkdpostError as error:
                if not (follow and isinstance(error, OtherEndStopped)):
                    meeting.stop(error)
                    raise
                log.warning("%s", error)
        now = time.monotonic()
        answered, told = (now, False) if meeting.greetings else (answered, told)
        refused_since = (refused_since or now) if caller.refused else None
        if refused_since and now - refused_since > _PATIENCE_SECONDS:
            complaint = f"{end.link.endpoint} refuses this end. Check that both have the same {end.link.secret.name}."
            if not follow:
                raise ConfigError(complaint)
            if not told:
                log.warning("%s", complaint)
            told = True
        if receiver.has_finished and now - answered > _PATIENCE_SECONDS:
            log.warning("The sender has gone. Any key that is still pending there is settled when both next run.")
            return
        if not receiver.is_done:
            end.stop.wait(min(_RETRY_SECONDS * 2 ** min(end.keyring.wasted // _KEYS_A_DOUBLING, 10), 60))


def _meet(end: End, receiver: ReceiverEnd, caller: Caller, meeting: Meeting) -> None:
    hello, started = meeting.tell(GREETING, end.hello()), time.monotonic()
    while not (receiver.is_done or end.stop.is_set()):
        if (data := caller.receive(_POLL_SECONDS)) is not None:
            envelope = envelope_in(data, "receiver")
            if envelope.meeting == meeting.name and envelope.kind == RESET:
                raise Broken("the sender has started afresh")
            if envelope.meeting != meeting.name or not (said := meeting.accept(envelope)):
                continue
            if meeting.greetings:
                meeting.resume(envelope.topic, said)
            else:
                welcome = Welcome.decode(said.body)
                meeting.greetings = b"%d %s%s" % (len(hello), hello, said.body)
                receiver.begin(meeting, welcome)
        elif caller.lost:
            raise Broken("the connection was lost")
        elif not meeting.greetings and time.monotonic() - started > _WELCOME_SECONDS:
            raise Broken("the sender did not answer")
        if meeting.greetings:
            receiver.advance(meeting)
            meeting.keep_alive()
