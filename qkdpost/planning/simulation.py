"""Random records of a modelled link."""

import hashlib
import json
import logging
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qkdpost.config import BASES, Config, ConfigLike, PartialConfig, Protocol
from qkdpost.config.channel import Channel
from qkdpost.model.batch import Batch, Counters
from qkdpost.model.record import MAX_COUNT
from qkdpost.planning.link import OUTCOMES, Link, channel_of, check_model, outcomes_of, pulses_of
from qkdpost.planning.passes import Pass
from qkdpost.planning.profile import Array, round_step
from qkdpost.support.errors import InputError

log = logging.getLogger(__name__)

KEY_PROBABILITY = 0.7
USUAL_PROTOCOL = {"intensities": [0.5, 0.15, 0.001], "probabilities": [0.6, 0.28, 0.12]}
MOST_RECORDS = 10**9
_USUAL_RECORDS, _USUAL_PULSES = 100, 10**8
_RECORDS_A_BLOCK = 10
"""Under [block] seconds, by default."""
_ROWS = 2**14


class _Schedule(NamedTuple):
    """All records hold `pulses`, except that the last holds what is left of `total`."""

    start: float
    pulses: int
    total: int

    @property
    def records(self) -> int:
        return -(-self.total // self.pulses)


def simulate(
    config: ConfigLike, *, records: int | None = None, pulses: int | None = None, seed: int = 0
) -> Iterator[Batch]:
    """Random records of the config's [protocol] over its [channel], or over the default channel.

    With a loss_profile they cover the pass, or its window, so give at most one of `records` and `pulses`. With a
    [receiver], each detector is modelled, and the records have the further outcomes that its bound needs.

    Args:
        config: A config with a [protocol], a TOML file's path or a dict.
        records: How many. By default 100, or for a pass 200 to 500.
        pulses: The pulses in each. By default 1e8, or under [block] seconds a tenth of a block.
        seed: With the settings, it fixes the counts and their `source`. On a steady link, a shorter run is the start
            of a longer one.

    Returns:
        The records in batches, for `Processor.push_batch` or `qkdpost.output.run_file.write_run`.

    Raises:
        ConfigError: The config is invalid, or its intensities are beyond the channel model.
        InputError: An argument is out of range, or the loss_profile cannot be read.

    Example:
        >>> from qkdpost.planning import simulate
        >>> config = {"protocol": {"intensities": [0.5, 0.15, 0.001], "probabilities": [0.6, 0.28, 0.12]}}
        >>> [record["seq"] for batch in simulate(config, records=3, seed=1) for record in batch.records()]
        [0, 1, 2]
    """
    for name, value, least, most in (
        ("records", records, 1, MOST_RECORDS),
        ("pulses", pulses, 1, MAX_COUNT),
        ("seed", seed, 0, 2**64 - 1),
    ):
        if value is not None and not least <= value <= most:
            raise InputError(f"{name} must be from {least} to {most:,}, not {value:,}")
    config = Config.of(config)
    channel = channel_of(config)
    overpass = Pass(channel) if channel.loss_profile else None
    brightest = max(max(config.protocol.intensities_of(basis)) for basis in BASES)
    check_model(config, brightest, overpass.best_eta if overpass else None)
    sender, stated = sender_probability(config.protocol, channel), config.protocol.sender_key_probability
    if stated and sender != stated:
        log.warning(
            "The simulated sender follows [channel] key_probability (%g), which contradicts [protocol] "
            "sender_key_probability (%g).",
            sender,
            stated,
        )
    if overpass:
        return _batches(config, channel, overpass, _pass_schedule(overpass, records, pulses), seed)
    if pulses is None:
        seconds = config.block.seconds
        pulses = _whole_pulses(seconds / _RECORDS_A_BLOCK, channel) if seconds else _USUAL_PULSES
    return _batches(config, channel, None, _Schedule(0.0, pulses, (records or _USUAL_RECORDS) * pulses), seed)


def with_usual_link(given: PartialConfig) -> dict[str, Any]:
    """A config's sections, with the usual [protocol] and [channel] in the place of missing ones."""
    usual: dict[str, Any] = dict(USUAL_PROTOCOL)
    if given.plan:
        usual |= given.plan.model_dump(include={"key_basis", "states"}, exclude_none=True)
    if given.receiver:
        usual["sender_key_probability"] = (given.channel and given.channel.key_probability) or KEY_PROBABILITY
    return dict(given) | {"protocol": given.protocol or usual, "channel": given.channel or {}}


def sender_probability(protocol: Protocol, channel: Channel) -> float:
    """How often the simulated sender chooses the key basis."""
    stated = channel.key_probability or protocol.sender_key_probability or protocol.receiver_key_probability
    return stated or (0.5 if protocol.two_keys else KEY_PROBABILITY)


def _whole_pulses(seconds: float, channel: Channel) -> int:
    return min(max(1, round(seconds * channel.clock_hz)), MAX_COUNT)


def _pass_schedule(overpass: Pass, records: int | None, pulses: int | None) -> _Schedule:
    (start, end), total = overpass.kept, overpass.pulses(overpass.kept)
    if records and pulses:
        raise InputError(f"The pass holds {total:,} pulses, so give the records or the pulses in each, not both.")
    pulses = -(-total // records) if records else pulses or _whole_pulses(round_step(end - start), overpass.channel)
    schedule = _Schedule(start, pulses, total)
    if pulses > MAX_COUNT or schedule.records > MOST_RECORDS:
        raise InputError(
            f"The pass would take {schedule.records:,} records of {pulses:,} pulses. The limits are {MOST_RECORDS:,} "
            f"records and {MAX_COUNT:,} pulses."
        )
    return schedule


def _batches(
    config: Config, channel: Channel, overpass: Pass | None, schedule: _Schedule, seed: int
) -> Iterator[Batch]:
    protocol, records = config.protocol, schedule.records
    sender, device = (
        sender_probability(protocol, channel),
        config.receiver.plain(protocol.key) if config.receiver else None,
    )
    receiver = device.key_share if device else protocol.receiver_key_probability or sender
    kinds = pulses_of(protocol, sender, BASES)
    chosen = np.array([kind.share for kind in kinds])
    measured = np.array([1 - receiver if kind.test_basis else receiver for kind in kinds])

    def chances(gain: Array, wrong: Array, *others: Array) -> list[Array]:
        """That a pulse is detected in its own basis, that such a detection is wrong, and that a pulse has each further
        outcome if it has none of the earlier ones."""
        found, left = [np.minimum(measured * gain, 1.0), _share(wrong, gain)], 1 - measured * gain
        for other in others:
            found.append(_share(measured * other, left))
            left = left - measured * other
        return found

    link = overpass.link(overpass.kept) if overpass else Link(channel)
    detected, mistaken, *further = chances(*np.array(link.means(kinds, device)).T)
    # Twelve digits, so that the name does not hang on the last bit of a platform's exp.
    cells = [f"{value:.12g}" for value in np.transpose([chosen, detected, mistaken, *further]).flat]
    identity = json.dumps([seed, schedule.pulses, channel.clock_hz, cells, *(overpass.kept if overpass else ())])
    digest = hashlib.sha256(identity.encode()).hexdigest()
    # A generator for each step keeps every record independent of how many follow it.
    sending, detecting, erring, *generators = np.random.default_rng(seed).spawn(3 + len(further))
    for start in range(0, records, _ROWS):
        seq = np.arange(start, min(start + _ROWS, records), dtype=np.int64)
        times = np.asarray(schedule.start + seq * (schedule.pulses / channel.clock_hz), np.float64)
        pulses = np.full(len(seq), schedule.pulses)
        pulses[-1] = min(schedule.pulses, schedule.total - int(seq[-1]) * schedule.pulses)
        if overpass:
            edges = np.append(times, times[-1] + pulses[-1] / channel.clock_hz)
            detected, mistaken, *further = chances(*overpass.by_interval(kinds, edges, device).transpose(1, 2, 0))
        counts = {"sent": sending.multinomial(pulses, chosen / chosen.sum())}
        counts["detections"] = detecting.binomial(counts["sent"], detected)
        counts["errors"] = erring.binomial(counts["detections"], mistaken)
        left = counts["sent"] - counts["detections"]
        for label, generator, chance in zip(OUTCOMES, generators, further, strict=False):
            counts[label] = generator.binomial(left, chance)
            left -= counts[label]
        counters = {}
        for half, basis in enumerate(BASES):
            labels = "detections", "errors", "sent", *outcomes_of(device, protocol, basis)
            counters[basis] = Counters.of({label: np.hsplit(counts[label], 2)[half].copy() for label in labels})
        yield Batch(
            counters,
            seq=seq,
            time=times,
            sources=(f"simulated-{digest[:12]}",),
            progress=(start + len(seq)) / records,
        )


def _share(part: Array, whole: Array) -> Array:
    """A part of nothing is 0, and rounding never takes a share past 1."""
    return np.minimum(np.divide(part, whole, out=np.zeros_like(whole), where=whole > 0), 1.0)
