"""qkdpost serve"""

import logging
import os
import sys
import time

from qkdpost.cli.options import ConfigFile, Json
from qkdpost.cli.signals import stop_on_signal

log = logging.getLogger(__name__)

_LOG_SECONDS = 10


def serve(config: ConfigFile, as_json: Json = False) -> None:
    """Run the live service on the socket in the config's [stream], until Ctrl-C."""
    with stop_on_signal() as stop:
        from qkdpost.config import Config
        from qkdpost.model import Result
        from qkdpost.model.result import Progress
        from qkdpost.output.progress_bar import ProgressBar
        from qkdpost.output.terminal import ResultPrinter, fill, progress_line
        from qkdpost.stream import Service

        settings, printer = Config.load(config), ResultPrinter(as_json=as_json)
        with Service(settings) as service, ProgressBar(delay=0) as bar:
            stream, logged, due = service.stream, service.progress, 0.0

            def show(progress: Progress) -> None:
                nonlocal logged, due
                line = progress_line(progress, settings.protocol)
                if sys.stderr.isatty():
                    bar.update(line, None)
                elif progress != logged and time.monotonic() >= due:
                    logged, due = progress, time.monotonic() + _LOG_SECONDS
                    log.info("%s", line)

            def print_result(result: Result) -> None:
                try:
                    printer.show(result)
                except OSError as error:
                    log.warning("Cannot print results (%s). They still go to the journal.", error.strerror)
                    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

            where = f"{'connecting to' if stream.connect else 'listening on'} {stream.endpoint}"
            where += " with CURVE" if stream.secret_key else ""
            log.info("Serving: %s %s, journal %s.", stream.socket, where, stream.journal)
            log.info("Block %d holds %s.", logged.block, fill(logged))
            service.run(stop, print_result, show)
    log.info("Stopped. The journal keeps block %d at %s.", service.progress.block, fill(service.progress))
