"""qkdpost demo"""

import tempfile
from pathlib import Path
from typing import Annotated

from qkdpost.cli.init import TEMPLATE, write_template
from qkdpost.cli.options import flag, option

_RECORDS, _PULSES = 45, 10**8


def demo(
    folder: Annotated[Path, option("DIR", "Where to leave the run and config.")] = Path("qkdpost-demo"),
    link: Annotated[bool, flag("--link", "Make equal keys from simulated time tags, at both ends of a link.")] = False,
) -> None:
    """Simulate a run into HDF5, process it, and say what to try next."""
    from qkdpost.config import Config
    from qkdpost.explain.comparison import every_bound, reassess
    from qkdpost.output.run_file import write_run
    from qkdpost.output.terminal import ResultPrinter, say
    from qkdpost.planning import simulate
    from qkdpost.readers import embedded_config
    from qkdpost.runs.files import process_file
    from qkdpost.support.errors import InputError

    try:
        folder.mkdir(exist_ok=True)
    except OSError:  # the demo should work from a folder that the user cannot write to
        folder = Path(tempfile.mkdtemp(prefix="qkdpost-demo-"))
    if link:
        from qkdpost.cli.link_demo import demo_link

        demo_link(folder)
        return
    run, config, saved = folder / "run.h5", folder / "link.toml", folder / "results.h5"
    settings = Config.load(TEMPLATE)
    if run.exists() and embedded_config(run) is None:
        raise InputError(f"{run}: is not a simulated run, and will not be overwritten. Give another --folder.")
    if not config.exists():
        write_template(config)
    write_run(run, settings, simulate(settings, records=_RECORDS, pulses=_PULSES, seed=0))
    results = process_file(run)

    say(f"Simulated {_RECORDS} s of a 100 MHz link over 50 km of fibre into {run}, and processed it:")
    print()
    printer = ResultPrinter()
    for result in results:
        printer.show(result)
    printer.finish()
    judges = every_bound(settings.protocol, settings.security)[0]
    for name in ("kl", "renyi"):
        more = sum(reassess(result, judge=judges[name]).length for result in results)
        gain = f"{more:,}: {more / printer.secure - 1:.0%} more"
        say(f'bound = "{name}" (our own, not peer reviewed) would have given {gain}.')
    print(
        f"""
Try next:
  qkdpost process {run} --details --output {saved}
  qkdpost report {saved} --output {folder / "report.html"}
  qkdpost compare {run}
  qkdpost plan --config {config}
With your own data: `qkdpost init link.toml --from FILE` writes a config that reads it."""
    )
