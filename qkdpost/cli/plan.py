"""qkdpost plan"""

import logging
import math
import os
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from qkdpost.cli.options import Json, config_option, option, output_option

if TYPE_CHECKING:
    from qkdpost.config import PartialConfig
    from qkdpost.model.plan import Plan
    from qkdpost.output.plots import Axis
    from qkdpost.planning import FittedRun
    from qkdpost.planning.planner import Planner

log = logging.getLogger(__name__)

_BOUNDS = "mcdiarmid, kl, renyi, chau2018, chau2018-hoeffding, lim2014, lim2014-chernoff and rusca2018"


def plan(
    config: Annotated[
        Path | None, config_option("The config, which needs no [protocol]. Without one, the link has a loss of 10 dB.")
    ] = None,
    intensities: Annotated[list[str] | None, option("K", "How many intensities to plan for, from 2 to 10.")] = None,
    bound: Annotated[list[str] | None, option("NAME", f"One of {_BOUNDS}.")] = None,
    loss: Annotated[list[str] | None, option("DB", "The loss before the receiver, or that added to a profile.")] = None,
    distance: Annotated[list[str] | None, option("KM", "The length of fibre, in km.")] = None,
    block: Annotated[
        list[str] | None, option("SIZE", "The block size: sifted bits, or pulses or seconds if [block] counts those.")
    ] = None,
    points: Annotated[int, option("N", "How many values a range has.", min=2, max=1000)] = 13,
    clock: Annotated[float | None, option("HZ", "Pulses per second, in place of [channel] clock_hz.")] = None,
    from_run: Annotated[list[Path] | None, option("FILE", "Fit the channel to a run. Repeat for its files.")] = None,
    as_json: Json = False,
    output: Annotated[Path | None, output_option("Also save a table (.csv), or one plan as a config (.toml).")] = None,
    plot: Annotated[Path | None, option("FILE", "Draw a sweep or a pass: .png, .svg or .pdf.")] = None,
    per: Annotated[
        Literal["pulse", "second", "block"] | None,
        typer.Option(help="Draw a sweep's secure bits per pulse, second or block. The default for a pass is block."),
    ] = None,
    jobs: Annotated[int | None, option("N", "A sweep's processes. Default: one a core.", "--jobs", "-j", min=1)] = None,
) -> None:
    """Find the settings that give a link the most key per pulse, or a pass the most key.

    Several values make a sweep: a list, as in --bound mcdiarmid,kl, or a range, as in --loss 0..30.
    """
    from qkdpost.output import plans as text
    from qkdpost.planning import planned_config, variants
    from qkdpost.support.atomic import atomic_path, refuse_overwriting
    from qkdpost.support.errors import InputError

    if loss and distance:
        raise InputError("Give --loss or --distance, not both.")
    links = _numbers("--loss" if loss else "--distance", loss or distance, points)
    axis: Axis = "block" if len(links) < 2 else "loss" if loss else "distance"
    if plot:
        from qkdpost.output import plots  # only here, since Matplotlib is slow to import

        form = plots.plot_format(plot)
    if output and output.suffix.lower() not in (".csv", ".toml"):
        raise InputError(f"{output}: the name of the --output file must end in .csv or .toml")
    as_config = output and output.suffix.lower() == ".toml"

    fitted = _fitted(from_run, config) if from_run else None
    settings = _settings(fitted.config if fitted else config, clock)
    if (channel := settings.channel) and channel.model == "fibre" and "p_ap" not in channel.model_fields_set:
        log.info("[channel] gives no p_ap, so afterpulses add about %.0f%% to the error rate.", 50 * channel.p_ap)
    if settings.receiver and channel and channel.dark_probability and not fitted:
        log.info("[receiver] has the dark counts, so those of [channel] are added to them as stray light.")
    profile = channel.loss_profile if channel else None
    if settings.block.threshold:
        blocks: list[float] = list(dict.fromkeys(map(round, _numbers("--block", block, points, least=1))))
    else:
        blocks = _numbers("--block", block, points, least=1e-9)
    for path in filter(None, (output, plot)):
        refuse_overwriting(path, [config, profile, *(from_run or ())])
    planners = variants(
        settings,
        bounds=_items(bound),
        intensities=_sizes(intensities),
        blocks=blocks,
        losses_db=links if loss else (),
        lengths_km=links if distance else (),
    )
    is_sweep = max(len(links), len(blocks)) > 1
    if plot and not is_sweep and not (profile and len(planners) == 1):
        either = (
            "one plan of a pass, or several values of --loss"
            if profile
            else "several values of --loss, --distance or --block"
        )
        raise InputError(f"--plot needs {either}, such as --loss 0..30.")
    if as_config and len(planners) > 1:
        raise InputError(f"{output}: a config holds one plan, and this sweep has {len(planners):,}. Save it as .csv.")
    with ExitStack() as stack:  # a folder that cannot be written to is refused before the search, and not after it
        saved, picture = (stack.enter_context(atomic_path(path)) if path else None for path in (output, plot))
        found = [fitted.compared(plan) if fitted else plan for plan in _search(planners, jobs)]
        if saved and as_config:
            saved.write_text(text.config_text(planned_config(settings, found[0]), saved.parent), "utf-8")
        elif saved:
            text.write_csv(saved, found)
        if picture and is_sweep:
            plots.draw_sweep(picture, form, found, axis, per or ("block" if profile else "pulse"))
        elif picture:
            plots.draw_pass(picture, form, found[0])
    if as_json:
        print("\n".join(plan.model_dump_json(ensure_ascii=True) for plan in found))
    elif len(found) == 1:
        text.show_plan(found[0])
    else:
        text.show_sweep(found)
    for path in filter(None, (output, plot)):
        log.info("Saved %s.", path)


def _settings(config: "PartialConfig | Path | None", clock: float | None) -> "PartialConfig":
    from qkdpost.config import PartialConfig

    settings = PartialConfig.of(config or {})
    channel, limits = settings.channel, settings.plan
    if not channel:
        log.warning("No [channel] was given: using the fibre model with its defaults.")
    elif channel.key_probability and not (limits and limits.key_probability):
        log.warning("key_probability in [channel] is for `qkdpost simulate`. To pin it in a plan, put it in [plan].")
    if clock is None:
        return settings
    return PartialConfig.parse(dict(settings) | {"channel": dict(channel or {}) | {"clock_hz": clock}}, "--clock")


def _search(planners: list["Planner"], jobs: int | None) -> list["Plan"]:
    from qkdpost.output.progress_bar import ProgressBar
    from qkdpost.planning import sweep

    if len(planners) == 1:
        return [planners[0].plan(advice=True)]
    found = []
    with ProgressBar() as bar:
        for plan in sweep(planners, jobs or os.cpu_count() or 1):
            found.append(plan)
            bar.update(f"{len(found):,} of {len(planners):,} plans", len(found) / len(planners))
    return found


def _fitted(files: list[Path], config: Path | None) -> "FittedRun":
    from qkdpost.cli.process import run_results
    from qkdpost.planning import FittedRun
    from qkdpost.runs.files import FileRun

    run = FileRun(files, config)
    return FittedRun(run.config, run_results(run, flush=True))


def _items(texts: list[str] | None) -> list[str]:
    return list(dict.fromkeys(item.strip() for text in texts or () for item in text.split(",")))


def _sizes(texts: list[str] | None) -> list[int]:
    sizes: list[int] = []
    for item in _items(texts):
        ends = item.split("..", 1)
        if not all(end in map(str, range(2, 11)) for end in ends):
            raise typer.BadParameter(
                f"{item!r} is not a number of intensities from 2 to 10", param_hint="--intensities"
            )
        sizes += range(min(map(int, ends)), max(map(int, ends)) + 1)
    return list(dict.fromkeys(sizes))


def _numbers(option: str, texts: list[str] | None, points: int, least: float = 0) -> list[float]:
    """Lists and ranges as plain numbers. A range is in equal steps, or with a `least` above 0 in equal ratios."""
    by_ratio, numbers = least > 0, []
    for item in _items(texts):
        try:
            ends = [float(end) for end in item.split("..", 1)]
        except ValueError:
            ends = [math.nan]
        if not all(least <= end < 1e100 for end in ends):
            example = "1e6, 1e6,1e8 or 1e5..1e9" if by_ratio else "20, 10,20,30 or 0..30"
            raise typer.BadParameter(f"cannot use {item!r}. Give numbers from {least} up: {example}", param_hint=option)
        first, last = ends[0], ends[-1]
        for share in (step / (points - 1) for step in range(1, points - 1) if first != last):
            between = first * (last / first) ** share if by_ratio else first + (last - first) * share
            ends.insert(-1, float(f"{between:.4g}"))
        numbers += ends
    return list(dict.fromkeys(numbers))
