"""A simulated run as the files that `qkdpost sift` reads."""

import os
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib import format as npy

from qkdpost.config import Config, ConfigLike
from qkdpost.planning.tagging.run import USUAL_PULSES, simulate_tags
from qkdpost.planning.tagging.setup import completed
from qkdpost.support.atomic import atomic_path
from qkdpost.support.errors import InputError
from qkdpost.support.text import as_toml

CONFIG, PULSES, TAGS, BASES = "config.toml", "pulses.bin", "tags.npz", "bases.bin"


class Written(NamedTuple):
    """What `write_tags` made."""

    config: Path
    pulses: Path
    tags: Path
    bases: Path | None
    """Only for a receiver whose channels do not show its basis."""
    tag_count: int


def write_tags(
    folder: str | os.PathLike[str],
    config: ConfigLike | None = None,
    *,
    pulses: int = USUAL_PULSES,
    seed: int = 0,
    progress: Callable[[float], None] = lambda done: None,
) -> Written:
    """Save what `simulate_tags` gives, with the config that sifts it. Memory does not grow with the run.

    Args:
        folder: Gets config.toml, pulses.bin, tags.npz and, if needed, bases.bin. None of them may exist.
        config: As for `simulate_tags`, like `pulses` and `seed`.
        progress: Is told the fraction that is done.

    Returns:
        The files' paths, and the number of tags.

    Raises:
        InputError: The config or an argument is invalid, or a file exists or cannot be written.
    """
    folder, settings = Path(folder), completed(config)
    stretches = simulate_tags(settings, pulses=pulses, seed=seed)
    assert settings.sifting is not None
    hides_basis = {*settings.sifting.channels.X} == {*settings.sifting.channels.Z}
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot make this folder: {error.strerror}") from None
    with ExitStack() as stack:
        drafts = {
            name: stack.enter_context(atomic_path(folder / name, replace=False))
            for name in (CONFIG, PULSES, TAGS, *[BASES] * hides_basis)
        }
        files = {name: stack.enter_context(draft.open("w+b")) for name, draft in drafts.items()}
        # An array's length comes first in an .npz, so the columns wait in files of their own.
        times, channels = (stack.enter_context(tempfile.TemporaryFile(dir=folder)) for _ in range(2))
        count = sent = 0
        for stretch in stretches:
            files[PULSES].write(stretch.pattern.data)
            if hides_basis:
                files[BASES].write(stretch.bases.data)
            times.write(stretch.times.data)
            channels.write(stretch.channels.data)
            count, sent = count + len(stretch.times), sent + len(stretch.pattern)
            progress(sent / pulses)
        with zipfile.ZipFile(files[TAGS], "w") as archive:
            for name, kind, column in (("time", np.int64, times), ("channel", np.int16, channels)):
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                    header = {"descr": np.dtype(kind).str, "fortran_order": False, "shape": (count,)}
                    npy.write_array_header_1_0(member, header)
                    column.seek(0)
                    shutil.copyfileobj(column, member)
        files[CONFIG].write("\n".join(_config_lines(settings, pulses, seed)).encode())
    return Written(folder / CONFIG, folder / PULSES, folder / TAGS, folder / BASES if hides_basis else None, count)


def _config_lines(config: Config, pulses: int, seed: int) -> Iterator[str]:
    """The stated settings, less those that describe other files than these."""
    yield f"# The settings of a simulated run of {pulses} pulses, with the seed {seed}."
    left_out: Any = {"input": True, "stream": True, "plan": True, "sifting": {"tags", "codes"}}
    for name, section in config.model_dump(
        mode="json", exclude_unset=True, exclude_none=True, exclude=left_out
    ).items():
        if section:
            yield f"\n[{name}]"
            yield from (f"{key} = {as_toml(value)}" for key, value in section.items())
    yield ""
