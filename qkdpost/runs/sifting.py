"""Sifting on one machine: both halves, the files that they read, and the folder that they fill."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from qkdpost.config import Config, ConfigLike
from qkdpost.model.batch import Batch
from qkdpost.runs.sifted_folder import sifted_folder
from qkdpost.sifting import review
from qkdpost.sifting.blunders import Blunder, SiftingError
from qkdpost.sifting.pattern import PulseFile
from qkdpost.sifting.receiver import ReceiverHalf
from qkdpost.sifting.sender import SenderHalf
from qkdpost.sifting.setup import Bytes, Setup
from qkdpost.sifting.summary import SiftSummary
from qkdpost.sifting.tally import counts_of
from qkdpost.tags import read_tags

PathLike = str | os.PathLike[str]
Bits = Mapping[int, Bytes]


def sift(
    config: ConfigLike,
    *,
    pulses: PathLike,
    tags: PathLike | Sequence[PathLike],
    output: PathLike,
    bases: PathLike | None = None,
    on_progress: Callable[[float | None], None] | None = None,
) -> SiftSummary:
    """Turn the sender's pulse pattern and the receiver's time tags into records and sifted bits.

    Args:
        config: A Config, a TOML file's path or a dict of sections, with [sifting].
        pulses: The pattern's file, with a byte for each pulse: raw or .npy.
        tags: The file of time tags, or one run's files in order.
        output: A new or empty folder. It gets records.h5, sender.bits and receiver.bits, all or none.
        bases: For an active receiver with two channels, a file like `pulses` with 0 for X and 1 for Z.
        on_progress: Called with the fraction of the tags that has been read, or None if that is unknown.

    Returns:
        The SiftSummary. Look at its `warnings`.

    Raises:
        SiftingError: The run cannot be aligned, or contradicts its settings. The message names the cause.
        InputError: A file is unreadable, or `output` is in use.
        ConfigError: The config is invalid, or lacks what sifting needs.

    Example:
        A made-up link, on which a tenth of the photons arrive without error:

        >>> import numpy as np, qkdpost
        >>> config = {
        ...     "protocol": {"intensities": [0.5, 0.1], "probabilities": [0.5, 0.5], "key_basis": "Z"},
        ...     "sifting": {"period_ps": 10_000, "gate_ps": 1000, "hold_off_ns": 20, "preamble_pulses": 50_000},
        ... }
        >>> config["sifting"]["channels"] = {"X": [0, 1], "Z": [2, 3]}
        >>> rng = np.random.default_rng(1)
        >>> codes = rng.integers(8, size=1_000_000, dtype=np.uint8)
        >>> clicked = np.flatnonzero(rng.random(len(codes)) < np.where(codes < 4, 0.05, 0.01))
        >>> sent, guessed = codes[clicked] & 3, rng.integers(4, size=len(clicked))
        >>> times = 7e9 + clicked * 10_000.1 + rng.normal(0, 50, len(clicked))
        >>> np.save("pulses.npy", codes)
        >>> np.savez("tags.npz", time=times.astype(int), channel=np.where(sent ^ guessed < 2, sent, guessed))
        >>> summary = qkdpost.sift(config, pulses="pulses.npy", tags="tags.npz", output="sifted")
        >>> round(summary.rate_error_ppm), summary.errors
        (-10, {'X': 0, 'Z': 0})
    """
    setup, summary = Setup.of(Config.of(config)), SiftSummary()
    paths = [Path(tags)] if isinstance(tags, str | os.PathLike) else [Path(path) for path in tags]
    with ExitStack() as stack:
        cyclic = setup.sifting.pattern_repeats
        folder = stack.enter_context(sifted_folder(Path(output), setup))
        sender = SenderHalf(setup, stack.enter_context(PulseFile(Path(pulses), cyclic=cyclic)))
        switch = None if bases is None else stack.enter_context(PulseFile(Path(bases), cyclic=cyclic))
        read = read_tags(paths, setup.sifting)
        receiver = ReceiverHalf(setup, read, sender.greeting, sender.publish, switch)
        try:
            for batch, spanned, ours, theirs in exchange(setup, sender, receiver):
                folder.add(batch, ours, theirs, sender.greeting)
                review.add_records(summary, batch, spanned)
                if on_progress:
                    on_progress(receiver.progress)
        except SiftingError as error:
            if error.blunder in (Blunder.UNKNOWN_BYTE, Blunder.FOURTH_STATE):  # these name the pattern's file
                raise
            files = f"{paths[0]}{' and the rest' * (len(paths) > 1)}, with {os.fspath(pulses)}"
            raise SiftingError(f"{files}: {error}", error.blunder) from None
        review.complete(summary, setup, receiver)
    return summary


def exchange(setup: Setup, sender: SenderHalf, receiver: ReceiverHalf) -> Iterator[tuple[Batch, int, Bits, Bits]]:
    """Carry the messages. Yields records, the pulses that they span, and the sender's and the receiver's bits."""
    for detections in receiver.detections():
        reply, sent = sender.reply(announcement := detections.announcement)
        outcomes, received = receiver.conclude(detections, reply)
        # Only here do the two strings meet. Between two machines, error correction counts these errors.
        wrong = {basis: sent[basis] != received[basis] for basis in sent}
        spanned = int(announcement.edges[-1] - announcement.edges[0])
        yield counts_of(setup, announcement, reply, outcomes, wrong), spanned, sent, received
