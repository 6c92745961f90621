"""qkdpost inspect --listen"""

import json
import logging
from contextlib import nullcontext
from pathlib import Path

from qkdpost.cli.findings import show_survey
from qkdpost.cli.signals import stop_on_signal
from qkdpost.config import PartialConfig
from qkdpost.config.stream import Stream
from qkdpost.inspection.survey import survey_table
from qkdpost.intake.messages import MessageTable
from qkdpost.output.terminal import say
from qkdpost.output.text import counted
from qkdpost.stream.listening import Sample, sample
from qkdpost.support.errors import StreamError

log = logging.getLogger(__name__)

_SHOWN_BYTES, _SHOWN_TOPICS = 64, 10


def listen(config: Path, seconds: float) -> None:
    """Show what arrives on the config's socket, and the settings that would read it."""
    settings = PartialConfig.load(config)
    stream = settings.stream
    loss = " What a pull socket takes here, no service gets." if stream.socket == "pull" else ""
    log.info("Listening on %s for up to %g s. Nothing is acknowledged or stored.%s", stream.endpoint, seconds, loss)
    with stop_on_signal() as stop:
        found = sample(stream, settings.input, seconds, stop)
    if not found.payloads:
        raise StreamError(f"nothing arrived on {stream.endpoint} in {seconds:g} s. {found.fault}")
    _show_arrivals(found, stream)
    if found.contents:
        show_survey(
            stream.endpoint,
            survey_table(lambda given: nullcontext(MessageTable(found.contents, given)), settings.protocol),
            "Then copy this into the config.",
        )


def _show_arrivals(found: Sample, stream: Stream) -> None:
    sizes = sorted(map(len, found.payloads))
    size = f"{sizes[0]:,}" + (f" to {sizes[-1]:,}" if sizes[-1] > sizes[0] else "")
    say(f"{counted(len(sizes), 'message')} of {size} bytes, in {found.encoding or 'text that is not JSON'}.")
    if any(found.topics):
        say("Topics: " + ", ".join(f"{name!r} ({count})" for name, count in found.topics.most_common(_SHOWN_TOPICS)))
    if stream.topic and found.topic != stream.topic:
        say(f"No message has the configured topic {stream.topic!r}.")
    if found.fault:
        say(f"{len(sizes) - len(found.contents):,} of them cannot be read: {found.fault}")
    if not found.contents:
        first = found.payloads[0][:_SHOWN_BYTES]
        say(f"The first begins: {first.hex(' ', -4) if found.encoding else repr(first)[1:]}")
    lines = [f"topic = {json.dumps(found.topic)}"] if found.topic != stream.topic else []
    if found.encoding in {"json", "msgpack", "binary"} - {stream.encoding}:
        lines.append(f'encoding = "{found.encoding}"')
    if found.encoding == "binary" and not found.contents:
        lines.append('# fields = [["seq", "<u8", 1], ["X.detections", "<u4", 3], ...]  # name, NumPy type, count')
    if lines:
        say("\nSet these under [stream]:\n" + "\n".join(lines))
    print()
