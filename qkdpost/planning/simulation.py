"""Random records of a modelled link."""

import hashlib
import json
from collections.abc import Iterator

import numpy as np

from qkdpost.config import BASES, Config, ConfigLike
from qkdpost.config.channel import Channel
from qkdpost.model.batch import Batch, Counters
from qkdpost.model.record import MAX_COUNT
from qkdpost.planning.link import check_intensity, response
from qkdpost.support.errors import InputError

KEY_PROBABILITY = 0.7
MOST_RECORDS = 10**9
_ROWS = 2**14


def simulate(config: ConfigLike, *, records: int, pulses: int, seed: int) -> Iterator[Batch]:
    """Records of `pulses` pulses each, over the config's channel or the default one.

    The seed and the settings fix the counts and their `source`, so a shorter run is the start of a longer one.
    """
    for name, value, least, most in (
        ("records", records, 1, MOST_RECORDS),
        ("pulses", pulses, 1, MAX_COUNT),
        ("seed", seed, 0, 2**64 - 1),
    ):
        if not least <= value <= most:
            raise InputError(f"{name} must be from {least} to {most:,}, not {value:,}")
    config = Config.of(config)
    channel = config.channel or Channel()
    check_intensity(channel, max(max(config.protocol.intensities_of(basis)) for basis in BASES))
    return _batches(config, channel, records, pulses, seed)


def _batches(config: Config, channel: Channel, records: int, pulses: int, seed: int) -> Iterator[Batch]:
    protocol = config.protocol
    sender = channel.key_probability or protocol.receiver_key_probability or KEY_PROBABILITY
    receiver = protocol.receiver_key_probability or sender
    cells = []
    for basis in BASES:
        prepared, measured = (sender, receiver) if basis == protocol.key else (1 - sender, 1 - receiver)
        for intensity, probability in zip(
            protocol.intensities_of(basis), protocol.probabilities_of(basis), strict=True
        ):
            gain, wrong = response(channel, intensity, test_basis=basis == protocol.test_basis)
            cells.append((prepared * probability, measured * gain, wrong / gain if gain else 0.0))
    chosen, detected, mistaken = np.array(cells).T
    # Twelve digits, so that the name does not hang on the last bit of a platform's exp.
    identity = json.dumps([seed, pulses, channel.clock_hz, [f"{value:.12g}" for cell in cells for value in cell]])
    digest = hashlib.sha256(identity.encode()).hexdigest()
    # A generator for each step keeps every record independent of how many follow it.
    sending, detecting, erring = np.random.default_rng(seed).spawn(3)
    for start in range(0, records, _ROWS):
        seq = np.arange(start, min(start + _ROWS, records), dtype=np.int64)
        sent = sending.multinomial(pulses, chosen / chosen.sum(), len(seq))
        detections = detecting.binomial(sent, detected)
        errors = erring.binomial(detections, mistaken)
        halves = zip(BASES, *(np.hsplit(counts, 2) for counts in (detections, errors, sent)), strict=True)
        yield Batch(
            {basis: Counters(*map(np.ascontiguousarray, counts)) for basis, *counts in halves},
            seq=seq,
            time=np.asarray(seq * (pulses / channel.clock_hz), np.float64),
            sources=(f"simulated-{digest[:12]}",),
            progress=(start + len(seq)) / records,
        )
