"""Many plans at once."""

import math
import signal
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, cast

from qkdpost.config import ConfigLike, PartialConfig
from qkdpost.config.channel import Channel
from qkdpost.config.security import BoundName
from qkdpost.model.plan import Plan
from qkdpost.planning.link import channel_of
from qkdpost.planning.planner import Planner
from qkdpost.planning.profile_file import read_profile
from qkdpost.support.errors import InputError

MOST_PLANS = 10_000


def variants(
    config: ConfigLike,
    *,
    bounds: Sequence[str] = (),
    intensities: Sequence[int] = (),
    blocks: Sequence[float] = (),
    losses_db: Sequence[float] = (),
    lengths_km: Sequence[float] = (),
) -> list[Planner]:
    """The problems of a sweep: one for each combination of the values given. The config has the rest.

    Args:
        config: A config, a TOML file's path or a dict.
        bounds: Names of bounds.
        intensities: Numbers of intensities.
        blocks: Block sizes, in the unit of the config's [block]. Under whole_run they are seconds.
        losses_db: Losses before the receiver. With a loss_profile, each is added to it.
        lengths_km: Lengths of fibre.

    Returns:
        A planner for each combination, to give to `sweep`. The channel varies fastest, and the bound slowest.

    Raises:
        ConfigError: The config is invalid, or some combination is.
        InputError: There are over 10,000 combinations, the channel has no use for an argument, or its loss_profile
            cannot be read.

    Example:
        >>> from qkdpost.planning import variants
        >>> len(variants({}, bounds=["mcdiarmid", "kl"], losses_db=[0, 10, 20]))
        6
    """
    config = PartialConfig.of(config)
    channel = channel_of(config)
    channels = [_with_loss(channel, loss) for loss in losses_db] + [_with_length(channel, km) for km in lengths_km]
    if blocks and channel.loss_profile:
        raise InputError("A pass is one block, so it takes no block size. To keep less of it, set [channel] window.")
    unit = "pulses" if config.block.pulses else "sifted_bits" if config.block.sifted_bits else "seconds"
    axes: list[Sequence[Any]] = [
        [dict(config.security.under(cast(BoundName, bound))) for bound in bounds] or [config.security],
        intensities or [None],
        [{unit: size} for size in blocks] or [config.block],
        channels or [dict(channel)],
    ]
    if (total := math.prod(map(len, axes))) > MOST_PLANS:
        raise InputError(f"That sweep has {total:,} plans, and the limit is {MOST_PLANS:,}.")
    profile = read_profile(channel.loss_profile) if channel.loss_profile else None
    planners = []
    for security, size, block, link in product(*axes):
        sections = dict(config) | {"security": security, "block": block, "channel": link}
        planners.append(Planner(PartialConfig.parse(sections, "plan"), size, profile))
    return planners


def _with_loss(channel: Channel, loss_db: float) -> dict[str, Any]:
    if channel.loss_profile:
        return dict(channel) | {"extra_loss_db": loss_db}
    if not channel.eta_ch:
        return dict(channel) | {"loss_db": loss_db, "length_km": None, "db_per_km": None}
    if loss_db < 0:
        raise InputError(f"A loss cannot be negative, as {loss_db:g} dB is.")
    eta_ch = 10 ** (-loss_db / 10)
    return dict(channel) | {"eta_ch": eta_ch, "eta_sys": channel.transmittance / channel.eta_ch * eta_ch}


def _with_length(channel: Channel, length_km: float) -> dict[str, Any]:
    if channel.loss_profile:
        raise InputError("A loss_profile has no length. Sweep the loss that is added to it.")
    if channel.eta_ch:
        raise InputError('[channel] model = "chau2018" has no length. Sweep its loss, or use model = "fibre".')
    return dict(channel) | {"loss_db": None, "length_km": length_km}


def sweep(planners: Sequence[Planner], jobs: int = 1) -> Iterator[Plan]:
    """Make many plans, each from a cold start. It raises nothing, since `variants` has checked every problem.

    Args:
        planners: What `variants` returned.
        jobs: How many processes to use. Above 1, a script needs the usual `if __name__ == "__main__"` guard.

    Yields:
        The plans, in the planners' order. One without key has a `reason`, but no `smallest_block`.

    Example:
        >>> from qkdpost.planning import sweep, variants
        >>> [plan.secure_length > 0 for plan in sweep(variants({}, losses_db=[10, 60]))]
        [True, False]
    """
    jobs = min(jobs, len(planners), 61)  # the most that Windows can wait for
    if jobs <= 1:
        yield from map(Planner.plan, planners)
        return
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    # Ctrl-C reaches every process of a terminal, and only this one should answer it.
    pool = ProcessPoolExecutor(jobs, get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN))
    try:
        yield from pool.map(Planner.plan, planners)
    finally:
        pool.shutdown(cancel_futures=True)
