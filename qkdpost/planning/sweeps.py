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
from qkdpost.planning.planner import Planner
from qkdpost.support.errors import InputError

MOST_PLANS = 10_000


def variants(
    config: ConfigLike,
    *,
    bounds: Sequence[str] = (),
    intensities: Sequence[int] = (),
    blocks: Sequence[int] = (),
    losses_db: Sequence[float] = (),
    lengths_km: Sequence[float] = (),
) -> list[Planner]:
    """A planner for each combination of the values given; the config has the rest. Blocks are in its [block]'s unit."""
    config = PartialConfig.of(config)
    channel = config.channel or Channel()
    channels = [_with_loss(channel, loss) for loss in losses_db] + [_with_length(channel, km) for km in lengths_km]
    unit = "pulses" if config.block.pulses else "sifted_bits"
    axes: list[Sequence[Any]] = [
        [dict(config.security.under(cast(BoundName, bound))) for bound in bounds] or [config.security],
        intensities or [None],
        [{unit: size} for size in blocks] or [config.block],
        channels or [dict(channel)],
    ]
    if (total := math.prod(map(len, axes))) > MOST_PLANS:
        raise InputError(f"That sweep has {total:,} plans, and the limit is {MOST_PLANS:,}.")
    return [
        Planner(
            PartialConfig.parse(dict(config) | {"security": security, "block": block, "channel": link}, "plan"), size
        )
        for security, size, block, link in product(*axes)
    ]


def _with_loss(channel: Channel, loss_db: float) -> dict[str, Any]:
    if not channel.eta_ch:
        return dict(channel) | {"loss_db": loss_db, "length_km": None, "db_per_km": None}
    if loss_db < 0:
        raise InputError(f"A loss cannot be negative, as {loss_db:g} dB is.")
    eta_ch = 10 ** (-loss_db / 10)
    return dict(channel) | {"eta_ch": eta_ch, "eta_sys": channel.transmittance / channel.eta_ch * eta_ch}


def _with_length(channel: Channel, length_km: float) -> dict[str, Any]:
    if channel.eta_ch:
        raise InputError('[channel] model = "chau2018" has no length. Sweep its loss, or use model = "fibre".')
    return dict(channel) | {"loss_db": None, "length_km": length_km}


def sweep(planners: Sequence[Planner], jobs: int = 1) -> Iterator[Plan]:
    """Their plans, in order. With `jobs` above 1, a script needs the usual `if __name__ == "__main__"` guard."""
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
