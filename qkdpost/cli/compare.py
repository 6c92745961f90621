"""qkdpost compare"""

import json
import logging
from collections import Counter

from qkdpost.cli.options import Files, Flush, Json, OptionalConfigFile, SkipInvalid
from qkdpost.cli.process import report_remainder, run_results

log = logging.getLogger(__name__)

_REMINDER = (
    "Choose the bound before you see the data: taking the longest afterwards voids eps_sec. These lengths are for "
    "comparison only, and come with no privacy-amplification parameters."
)


def compare(
    files: Files,
    config: OptionalConfigFile = None,
    as_json: Json = False,
    flush: Flush = False,
    skip_invalid: SkipInvalid = False,
) -> None:
    """Show the same blocks under every bound that applies."""
    from qkdpost.bounds import FORMULAS
    from qkdpost.bounds.comparison import every_bound, reassess
    from qkdpost.output.epsilons import EpsilonTotal
    from qkdpost.output.terminal import say
    from qkdpost.pipeline.files import FileRun, config_for

    settings = config_for(files, config)
    judges, objections = every_bound(settings.protocol, settings.security)
    # Blocks are cut alike under every bound, and the default covers all settings.
    default = settings.security.model_copy(update={"bound": "mcdiarmid"})
    run = FileRun(files, settings.model_copy(update={"security": default}), skip_invalid=skip_invalid)
    headings = ("block", "sifted bits", *judges)
    totals: Counter[str] = Counter()
    epsilons = EpsilonTotal()

    def row(*cells: object) -> None:
        texts = (f"{cell:,}" if isinstance(cell, int) else str(cell) for cell in cells)
        widths = (5, *(max(len(heading), 13) for heading in headings[1:]))
        print("  ".join(map(str.rjust, texts, widths)), flush=True)

    for result in run_results(run, flush=flush):
        verdicts = {name: reassess(result, judge=judge) for name, judge in judges.items()}
        if as_json:
            for name, verdict in verdicts.items():
                line = {"block": result.block, "bound": name, "status": verdict.status, "reason": verdict.reason}
                lengths = {"secure_length": verdict.length, "sifted_length": result.sifted_length}
                warnings = list(dict.fromkeys(verdict.warnings + result.warnings))
                print(json.dumps(line | lengths | {"estimates": verdict.estimates, "warnings": warnings}), flush=True)
            continue
        if not totals:
            row(*headings)
        row(result.block, result.sifted_length, *(verdict.length or verdict.status for verdict in verdicts.values()))
        for remark in filter(None, (result.reason, *result.warnings)):
            say(remark, indent=7)
        epsilons.add(result)
        totals.update({"sifted bits": result.sifted_length} | {name: v.length for name, v in verdicts.items()})
    if totals:
        row("all", *totals.values())
        print()
        say(str(epsilons))
        approximate = [name for name, formula in FORMULAS.items() if name in judges and not formula.rigorous]
        say("kl is qkdpost's own, and not peer reviewed.")
        if approximate:
            say(f"Published formulas, whose sampling step is approximate and not a bound: {', '.join(approximate)}.")
        for objection in objections:
            say(f"Left out: {objection}.")
    report_remainder(run)
    log.warning(_REMINDER)
