"""qkdpost compare"""

import json
import logging
from collections import Counter
from typing import TYPE_CHECKING

from qkdpost.cli.options import Files, Flush, Json, OptionalConfigFile, SkipInvalid, WholeRun
from qkdpost.cli.process import report_remainder, run_results

if TYPE_CHECKING:
    from qkdpost.explain.judge import Assessment
    from qkdpost.model import Result

log = logging.getLogger(__name__)

_REMINDER = (
    "Choose the bound before you see the data: taking the longest afterwards voids eps_sec. These lengths are for "
    "comparison only, and come with no privacy-amplification parameters."
)
_EXACT, _IDEAL = "renyi, exact", "renyi, ideal"
"""The columns that show what the intensity tolerances cost, and what the receiver's imperfections do."""
_IGNORED = "Only renyi allows for the tolerances. The other lengths take the intensities as exact."
_NOT_FOR_THIS_RECEIVER = (
    "Only renyi holds for this [receiver]. The other lengths assume an ideal one, and are not secure."
)


def compare(
    files: Files,
    config: OptionalConfigFile = None,
    as_json: Json = False,
    flush: Flush = False,
    whole_run: WholeRun = False,
    skip_invalid: SkipInvalid = False,
) -> None:
    """Show the same blocks under every bound that applies, and what the tolerances and the receiver cost."""
    from qkdpost.core.formulas import FORMULAS
    from qkdpost.explain.comparison import as_if_ideal, every_bound
    from qkdpost.explain.judge import Judge
    from qkdpost.explain.settings import UNREVIEWED
    from qkdpost.model import Settings
    from qkdpost.output.epsilons import EpsilonTotal
    from qkdpost.output.terminal import say
    from qkdpost.pipeline.judging import under_another_judge
    from qkdpost.runs.files import FileRun, config_for

    settings = config_for(files, config)
    protocol = settings.protocol
    keys = {basis: Settings.of(settings).for_key(basis) for basis in protocol.key_bases}
    by_basis = {basis: every_bound(key.protocol, key.security, key.receiver) for basis, key in keys.items()}
    judges, objections = by_basis[protocol.key]
    # Blocks are cut alike under every bound, and the default covers all settings.
    with_renyi = "renyi" in judges and (settings.security.bound == "renyi" or protocol.states_tolerance)
    own = "renyi" if with_renyi else "mcdiarmid"
    own_settings = {
        "protocol": protocol if with_renyi else protocol.without_tolerances(),
        "security": judges[own].security,
    }
    run = FileRun(files, settings.model_copy(update=own_settings), skip_invalid=skip_invalid, whole_run=whole_run)
    columns = {basis: found for basis, (found, _) in by_basis.items()}
    for basis, found in columns.items() if with_renyi else ():
        real, columns[basis] = found[own], {own: found[own]}
        if protocol.states_tolerance:
            columns[basis][_EXACT] = Judge(real.protocol.without_tolerances(), real.security, real.receiver)
        if real.receiver and protocol.states == 4:
            columns[basis][_IDEAL] = Judge(as_if_ideal(real.protocol, real.receiver), real.security)
        columns[basis] = columns[basis] | found if len(columns[basis]) > 1 else found
    headings = ("block", "sifted bits", *columns[protocol.key])
    totals: Counter[str] = Counter()
    epsilons = EpsilonTotal()

    def row(*cells: object) -> None:
        texts = (f"{cell:,}" if isinstance(cell, int) else str(cell) for cell in cells)
        widths = (5, *(max(len(heading), 13) for heading in headings[1:]))
        print("  ".join(map(str.rjust, texts, widths)), flush=True)

    for result in run_results(run, flush=flush):
        basis = result.settings.protocol.key
        verdicts = {name: under_another_judge(result, judge) for name, judge in columns[basis].items()}
        if as_json:
            _print_lines(result, verdicts, protocol.states_tolerance)
            continue
        if not totals:
            row(*headings)
        label = f"{result.block} {basis}" if protocol.two_keys else result.block
        row(label, result.sifted_length, *(verdict.length or verdict.status for verdict in verdicts.values()))
        for remark in filter(None, (result.reason, *result.warnings)):
            if remark != UNREVIEWED:  # the footnote says so
                say(remark, indent=7)
        epsilons.add(result)
        totals.update({"sifted bits": result.sifted_length} | {name: v.length for name, v in verdicts.items()})
    if totals:
        row("all", *totals.values())
        print()
        say(str(epsilons))
        if totals[_EXACT]:
            cost = max(0, totals[_EXACT] - totals["renyi"])
            say(f"The tolerances cost {cost:,} bits: {cost / totals[_EXACT]:.1%} of what renyi gives without them.")
        if totals[_IDEAL]:
            say(f"This receiver gets {totals['renyi'] / totals[_IDEAL]:.1%} of what renyi would give an ideal one.")
        if protocol.states_tolerance and len(judges) > 1:
            say(_IGNORED)
        if settings.receiver and len(judges) > 1:
            say(_NOT_FOR_THIS_RECEIVER)
        ours = "kl is qkdpost's own, and not peer reviewed." + " So is renyi." * ("renyi" in judges)
        say(ours if "kl" in judges else UNREVIEWED)
        if approximate := [name for name, formula in FORMULAS.items() if name in judges and not formula.rigorous]:
            say(f"Published formulas, whose sampling step is approximate and not a bound: {', '.join(approximate)}.")
        for objection in objections:
            say(f"Left out: {objection}.")
    report_remainder(run)
    log.warning(_REMINDER)


def _print_lines(result: "Result", verdicts: dict[str, "Assessment"], tolerant: bool) -> None:
    own = verdicts[result.settings.security.bound]
    of_the_records = [warning for warning in result.warnings if warning not in own.warnings]
    for name, verdict in verdicts.items():
        if name in (_EXACT, _IDEAL):
            continue
        place = {"block": result.block, "key_basis": result.settings.protocol.key, "bound": name}
        place["assumed_receiver"] = result.assumed_receiver if name == "renyi" else "ideal"
        line = place | {"status": verdict.status, "reason": verdict.reason, "reason_code": verdict.reason_code}
        lengths = {"secure_length": verdict.length, "sifted_length": result.sifted_length}
        if name == "renyi" and tolerant:
            lengths["secure_length_without_tolerances"] = verdicts[_EXACT].length
        if name == "renyi" and _IDEAL in verdicts:
            lengths["secure_length_with_ideal_receiver"] = verdicts[_IDEAL].length
        caveats = [_IGNORED] * tolerant + [_NOT_FOR_THIS_RECEIVER] * bool(result.settings.receiver)
        warnings = verdict.warnings + of_the_records + caveats * (name != "renyi")
        print(json.dumps(line | lengths | {"estimates": verdict.estimates, "warnings": warnings}), flush=True)
