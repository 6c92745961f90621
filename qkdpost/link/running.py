"""One end of a link, from its files to its key store."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from threading import Event
from typing import Literal

from qkdpost.config import Config, ConfigLike
from qkdpost.config.sifting import Channels, Sifting
from qkdpost.keystore.database import Role
from qkdpost.keystore.entries import KeyTotals
from qkdpost.keystore.store import KeyStore
from qkdpost.link.calling import call
from qkdpost.link.detections import NAMING_ROWS, FromRows, FromTags, ReadAhead, Source
from qkdpost.link.end import End
from qkdpost.link.keyring import ROLES
from qkdpost.link.pulses import NAMING_PULSES, Pulses
from qkdpost.link.receiver import ReceiverEnd
from qkdpost.link.secret import read_secret
from qkdpost.link.sender import SenderEnd
from qkdpost.link.transport import Listener
from qkdpost.model import Result
from qkdpost.sifting.pattern import PulseFile
from qkdpost.sifting.setup import Setup
from qkdpost.support.errors import ConfigError, InputError
from qkdpost.tags import read_tags
from qkdpost.tags.following import follow_tags

PathLike = str | os.PathLike[str]
_WAIT_SECONDS = 0.2


def run_link(
    role: Role,
    config: ConfigLike,
    *,
    store: PathLike,
    pulses: PathLike | None = None,
    tags: PathLike | Sequence[PathLike] | None = None,
    bases: PathLike | None = None,
    sifted: PathLike | None = None,
    follow: bool = False,
    stop: Event | None = None,
    on_result: Callable[[Result], object] | None = None,
) -> KeyTotals:
    """Run one end of a link: sift, correct, hash and authenticate each block, and put its key in the store.

    It returns when the receiver's input has ended, or once `stop` is set. Run again, it goes on where it was.

    Args:
        role: "sender" or "receiver".
        config: A Config, a TOML file's path or a dict of sections, with [link], and [sifting] unless `sifted` is given.
        store: This end's key store: a private folder.
        pulses: For the sender, the pattern's file.
        tags: For the receiver, the file of time tags, a folder of them, or one run's files in order.
        bases: For an active receiver with two channels, a file like `pulses` with 0 for X and 1 for Z.
        sifted: In place of `pulses` or `tags`, where the hardware sifts: a file with a byte for each detection.
        follow: Wait for more input, until `stop` is set.
        stop: Ends the run when another thread sets it. The blocks in flight are dropped.
        on_result: Called with each Result once it is in the journal.

    Returns:
        The store's KeyTotals.

    Raises:
        ConfigError: The config or the secret is invalid, the two ends' settings differ, or the secret runs low.
        InputError: The input cannot be used, too many blocks in a row gave no key, or the other end has stopped.
        QkdpostError: The store, the journal or the socket cannot be used.

    Example:
        After the example of `new_secret`:

        >>> import numpy as np
        >>> from concurrent.futures import ThreadPoolExecutor
        >>> from qkdpost.link import run_link
        >>> rng = np.random.default_rng()
        >>> sent = (4 * (rng.random(400_000) < 0.17) + rng.integers(4, size=400_000)).astype(np.uint8)
        >>> sent.tofile("sender.bin")
        >>> (sent & 3 ^ (rng.random(len(sent)) < 0.01)).tofile("receiver.bin")
        >>> config = {
        ...     "protocol": {"intensities": [0.5, 0.1], "probabilities": [0.5, 0.5]},
        ...     "link": {"endpoint": "ipc://link.socket", "secret": "link.secret"},
        ... }
        >>> def run(role):
        ...     return run_link(role, config, store=role, sifted=f"{role}.bin")
        >>> with ThreadPoolExecutor() as pool:
        ...     ours, theirs = pool.map(run, ["sender", "receiver"])
        >>> ours.key_bits == theirs.key_bits > 0
        True
    """
    own = {"sender": pulses, "receiver": tags}.get(role)
    foreign = (tags, bases) if role == "sender" else (pulses, sifted and bases)
    if role not in ROLES or (own is None) == (sifted is None) or any(given is not None for given in foreign):
        raise InputError("The sender takes pulses, and the receiver tags and any bases. Or each takes sifted alone.")
    setup, stop = _setup(Config.of(config), in_hardware=sifted is not None), stop or Event()
    with ExitStack() as stack:
        keys = stack.enter_context(KeyStore(store, role))
        end = End(role, setup, keys, stop, on_result, stack, in_hardware=sifted is not None)

        def opened(path: PathLike, least: int) -> PulseFile | None:
            """With `follow`, once it is long enough to be known by its start."""
            while follow and (not os.path.exists(path) or os.path.getsize(path) < least + NAMING_PULSES):
                if stop.wait(_WAIT_SECONDS):
                    return None
            return stack.enter_context(PulseFile(Path(path)))

        if role == "sender":
            if file := opened(sifted or pulses or "", setup.preamble):
                listener = stack.enter_context(Listener(end.link.endpoint, end.secret))
                SenderEnd(end, Pulses(end, file), listener, follow=follow).run()
            return keys.totals()

        closing, byte_file = Event(), sifted or bases
        more = (lambda: not closing.wait(_WAIT_SECONDS)) if follow else None
        file = None if byte_file is None else opened(byte_file, NAMING_ROWS)
        if byte_file is None or file:
            source: Source = FromRows(setup, file, more) if file and sifted else _from_tags(setup, tags, file, more)
            receiver = ReceiverEnd(
                end, source, lambda hello: stack.enter_context(ReadAhead(source, hello, closing)), follow=follow
            )
            call(end, receiver, follow=follow)
        return keys.totals()


def _from_tags(
    setup: Setup, tags: PathLike | Sequence[PathLike] | None, bases: PulseFile | None, more: Callable[[], bool] | None
) -> FromTags:
    paths = [Path(tags)] if isinstance(tags, str | os.PathLike) else list(map(Path, tags or ()))
    if more and (bases or len(paths) != 1):
        raise InputError("To follow time tags, give one file or one folder. A file of bases cannot be followed.")
    return FromTags(
        setup, follow_tags(paths[0], setup.sifting, more) if more else read_tags(paths, setup.sifting), bases
    )


def _setup(config: Config, *, in_hardware: bool) -> Setup:
    """Error correction shows which bits were wrong. An adversary may know the receiver's bit for an empty pulse, and
    would then learn the sender's, so there is no key from empty pulses."""
    if (link := config.link) is None:
        raise ConfigError('The config has no [link] section. It needs an endpoint, such as "tcp://10.0.0.1:5570".')
    read_secret(link.secret)
    config = config.model_copy(update={"security": config.security.model_copy(update={"vacuum_key": False})})
    if not in_hardware:
        if config.sifting and config.sifting.pattern_repeats:
            raise ConfigError("With [sifting] pattern_repeats the bits are no secret, so a link does not take it.")
        return Setup.of(config)
    if config.block.pulses or config.block.seconds:
        raise ConfigError("Sifted bits show neither the pulses sent nor the time. Use [block] sifted_bits.")
    dead_time: Literal["charged", "shared"] = "charged" if link.followed else "shared"
    channels = Channels(X=(0, 1), Z=(2, 3))
    return Setup(config, Sifting(period_ps=1000, gate_ps=1000, hold_off_ns=0, channels=channels, dead_time=dead_time))
