"""qkdpost send"""

import logging
from pathlib import Path
from typing import Annotated

from qkdpost.cli.options import ConfigFile, argument, option

log = logging.getLogger(__name__)


def send(
    file: Annotated[Path, argument("FILE", "Any file that `process` reads, or - for stdin.")],
    config: ConfigFile,
    source: Annotated[str | None, option("NAME", "Send the records under this source.")] = None,
    timeout: Annotated[float, option("SECONDS", "Give up after this long without a reply.", min=0, max=10**6)] = 30.0,
    secret_key: Annotated[Path | None, option("FILE", "This client's CURVE certificate, if not the config's.")] = None,
    server_key: Annotated[Path | None, option("FILE", "The service's public certificate.")] = None,
) -> None:
    """Replay a file into a service. Sending it again counts nothing twice."""
    from qkdpost.config import Config
    from qkdpost.output.text import counted
    from qkdpost.runs.sending import file_records
    from qkdpost.stream.connection import Address
    from qkdpost.stream.replay import replay
    from qkdpost.stream.sender import ARRAY_RECORDS, Sender, as_payload
    from qkdpost.support.errors import RefusedError

    settings = Config.load(config)
    stream, groups = settings.stream, file_records(file, settings, source)
    if stream.socket != "router":
        address = Address.of(settings, secret_key, server_key)
        payloads = (as_payload([record], holds, stream) for group, holds in groups for record in group)
        count = replay(payloads, stream, address, timeout)
        log.info("Sent %s. A %s socket does not confirm that they arrived.", counted(count, "record"), stream.socket)
        return
    # One message at a time, so that nothing past a refused record is stored.
    keys = {"secret_key": secret_key, "server_key": server_key}
    with Sender(settings, source="", window=ARRAY_RECORDS, timeout=timeout, **keys) as sender:
        try:
            for group, holds in groups:
                sender.forward(group, holds)
                sender.flush()
        except RefusedError as error:
            stored = counted(sender.acknowledged, "earlier record")
            raise RefusedError(f"{file}: {error} It has {stored}. --source names a file's records anew.") from None
    log.info("The service acknowledged %s, and counts each once.", counted(sender.acknowledged, "record"))
