"""Sifting as docs/sifting.md defines it, a click at a time, from the simulator's truth about each tag."""

from bisect import bisect_left, bisect_right
from collections import defaultdict

import numpy as np

from tests.sifting.runs import only


def true_clicks(run, sifting):
    """The rows of the detectors' tags, and their picoseconds from pulse 0 on the sender's clock."""
    rows = np.flatnonzero(np.isin(run.channels, [*sifting["channels"]["X"], *sifting["channels"]["Z"]]))
    return rows, run.pulses[rows] * float(sifting["period_ps"]) + run.offsets_ps[rows]


def clear_cut(run, sifting, margin_ps):
    """The run without the clicks whose fate a clock's error of `margin_ps` could change."""
    rows, times = true_clicks(run, sifting)
    period, half = sifting["period_ps"], sifting["gate_ps"] / 2

    def near(edge):
        return np.abs((times - edge + period / 2) % period - period / 2) < margin_ps

    is_outside = np.abs(run.offsets_ps[rows]) > half
    doubtful = near(half) | near(-half) | (near(-half - 1000 * sifting["hold_off_ns"]) & is_outside)
    return only(run, np.delete(np.arange(len(run.times)), rows[doubtful]))


def plain_sift(run, config, spans):
    """The columns of a record for each span [first, stop) of pulses, and each basis's bits at both ends.

    A double click reads as the detector that the config names first.
    """
    sifting, size = config["sifting"], len(config["protocol"]["intensities"])
    period, half, hold_off = sifting["period_ps"], sifting["gate_ps"] / 2, 1000 * sifting["hold_off_ns"]
    channels = sifting["channels"]
    switched = {*channels["X"]} == {*channels["Z"]}
    gates, moments = defaultdict(set), []
    for row, time in zip(*true_clicks(run, sifting), strict=True):
        pulse = round(time / period)
        if abs(time - pulse * period) <= half:
            gates[pulse].add(int(run.channels[row]))
            time = pulse * period + half
        moments.append(time)
    moments.sort()

    def any_click(after, before):
        return bisect_right(moments, after) < bisect_left(moments, before)

    columns, bits = defaultdict(lambda: np.zeros((len(spans), size), int)), defaultdict(list)
    for record, (first, stop) in enumerate(spans):
        for pulse in range(first, stop):
            opens = pulse * period - half
            if any_click(opens - hold_off, opens):
                continue
            code = int(run.pattern[pulse])
            cell, sent_in, sent_bit = (record, code // 4), "XZ"[code // 2 % 2], code % 2
            columns[f"{sent_in}/sent"][cell] += 1
            if not (clicked := gates.get(pulse)):
                continue
            arms = ["XZ"[run.bases[pulse]]] if switched else [arm for arm in "XZ" if clicked & {*channels[arm]}]
            if len(arms) == 2:
                columns[f"{sent_in}/cross_clicks"][cell] += 1
                continue
            bit = channels[arms[0]].index(min(clicked, key=[*channels["X"], *channels["Z"]].index))
            if arms[0] != sent_in:
                columns[f"{sent_in}/{('plus', 'minus')[bit]}_clicks"][cell] += 1
                continue
            columns[f"{sent_in}/detections"][cell] += 1
            columns[f"{sent_in}/errors"][cell] += bit != sent_bit
            bits["sender", sent_in].append(sent_bit)
            bits["receiver", sent_in].append(bit)
            next_gate = opens + period
            while next_gate - (opens + 2 * half) < hold_off:
                next_gate += period
            columns[f"{sent_in}/followed"][cell] += any_click(opens + 2 * half, next_gate)
    return columns, bits


def true_totals(run, config):
    """The sifted detections after the preamble and their errors, by the same rules but quickly. For four channels.

    A double click counts as half an error.
    """
    sifting = config["sifting"]
    period, half = sifting["period_ps"], sifting["gate_ps"] / 2
    rows, times = true_clicks(run, sifting)
    inside = np.abs(times - np.rint(times / period) * period) <= half
    moments = np.append(-np.inf, np.sort(np.where(inside, np.rint(times / period) * period + half, times)))
    pulses, owners = np.unique(np.rint(times[inside] / period).astype(int), return_inverse=True)
    clicked = np.zeros((len(pulses), 4), bool)
    for state, channel in enumerate([*sifting["channels"]["X"], *sifting["channels"]["Z"]]):
        clicked[owners[run.channels[rows][inside] == channel], state] = True
    opens = pulses * float(period) - half
    live = opens - moments[moments.searchsorted(opens) - 1] >= 1000 * sifting["hold_off_ns"]
    live &= (pulses >= (sifting["preamble_pulses"] or 0)) & (pulses < len(run.pattern))
    clicked, states = clicked[live], run.pattern[pulses[live]] & 3
    right, wrong = (clicked[np.arange(len(states)), states ^ flip] for flip in (0, 1))
    kept = clicked.sum(axis=1) == right.astype(int) + wrong
    return int(kept.sum()), float((wrong[kept] / (1 + right[kept])).sum())
