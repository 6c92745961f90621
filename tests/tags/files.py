"""Tags to write, and reading them back."""

import numpy as np

from qkdpost.config import PartialConfig
from qkdpost.model.tags import Lost, Tags
from qkdpost.tags import read_tags

SIFTING = {"period_ps": 10_000, "gate_ps": 1000, "hold_off_ns": 100, "channels": {"Z": [0, 1], "X": [2, 3]}}


def some_tags(count=500, *, seed=0, start=10**9, step=1, mean=10**6):
    random = np.random.default_rng(seed)
    return start + step * np.cumsum(random.geometric(step / mean, count)), random.integers(0, 4, count)


def items(paths, **settings):
    sifting = PartialConfig.parse({"sifting": SIFTING | {"preamble_pulses": 1000, "tags": settings}}).sifting
    found = list(read_tags(paths, sifting))
    times = [time for item in found for time in (item[:2] if isinstance(item, Lost) else item.times.tolist())]
    assert times == sorted(times)
    chunks = [item for item in found if isinstance(item, Tags)]
    assert all(len(c.times) and (c.times.dtype, c.channels.dtype) == (np.int64, np.int16) for c in chunks)
    progress = [chunk.progress for chunk in chunks]
    assert progress == sorted(progress)
    return found


def pairs(times, channels):
    return sorted(zip(map(int, times), map(int, channels), strict=True))


def read(paths, **settings):
    """All (time, channel), and each Lost."""
    found = items(paths, **settings)
    tags = sorted(pair for item in found if isinstance(item, Tags) for pair in pairs(*item[:2]))
    return tags, [item for item in found if isinstance(item, Lost)]


def npz(path, times, channels, **more):
    np.savez(path, time=times, channel=channels, **more)
    return path


def text(path, header, *columns, separator=","):
    rows = (separator.join(map(str, row)) for row in zip(*columns, strict=True))
    path.write_text("\n".join([*filter(None, [header]), *rows, ""]))
    return path
