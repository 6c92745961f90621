"""A passive receiver with four detectors, and its counts as labs write them down."""

from itertools import combinations

import numpy as np
import pandas as pd

from qkdpost import Config
from tests.support import PROTOCOL

STATES = list("HVDA")
LEVELS = ["signal", "decoy", "vacuum"]
PATTERNS = ["+".join(own) or "none" for size in range(5) for own in combinations(STATES, size)]
DOUBLE = ["H+V", "D+A"]
CROSS = [name for name in PATTERNS if "+" in name and name not in DOUBLE]
CODES = {"Z": ["H", "V"], "X": ["D", "A"]}
RECEIVER = {"choice": "passive", "key_share": 0.7, "efficiencies": 0.8, "dark_counts": 1e-6}


def config(states=4, receiver=RECEIVER, **settings):
    protocol = PROTOCOL | {"key_basis": "Z"} | ({"sender_key_probability": 0.7, "states": states} if receiver else {})
    sections = {"protocol": protocol, "receiver": receiver, "block": {"whole_run": True}, "input": settings}
    return Config.parse(sections)


def patterns(records=4, *, states=4, pulses=2e8, efficiencies=(0.8,) * 4, ones=0.5, transmission=0.05, seed=3):
    """A row for each record, intensity, sent state and set of detectors that clicked."""
    rng, rows = np.random.default_rng(seed), []
    shares = [0.7 * (1 - ones), 0.7 * ones, *([0.15, 0.15] if states == 4 else [0.3])]
    chances = np.outer(PROTOCOL["probabilities"], shares)
    for record in range(records):
        sent = rng.multinomial(int(pulses), chances.ravel()).reshape(chances.shape)
        for level, state in np.ndindex(sent.shape):
            overlap = np.array([0.5 if n // 2 != state // 2 else 0.99 if n == state else 0.01 for n in range(4)])
            light = PROTOCOL["intensities"][level] * transmission * np.array([0.7, 0.7, 0.3, 0.3]) * efficiencies
            click = 1 - np.exp(-light * overlap) * (1 - 1e-6)
            law = [np.where(np.isin(STATES, name.split("+")), click, 1 - click).prod() for name in PATTERNS]
            counts = rng.multinomial(sent[level, state], law)
            rows += [(record, LEVELS[level], STATES[state], *pair) for pair in zip(PATTERNS, counts, strict=True)]
    return pd.DataFrame(rows, columns=["record", "intensity", "state", "detector", "counts"])


def with_one_cross(frame):
    """The same rows with the single clicks and the sum of the cross clicks alone."""
    kept = frame[frame.detector.isin([*STATES, *CROSS])].replace({"detector": dict.fromkeys(CROSS, "cross")})
    return kept.groupby(list(kept.columns[:-1]), sort=False, as_index=False).sum()


def matrices(frame):
    """Shaped (records, intensities, states, detectors and cross clicks)."""
    return with_one_cross(frame).counts.to_numpy().reshape(frame.record.nunique(), 3, -1, 5)


def events(frame, seed=4):
    """A row for each pulse on which something clicked, in a random order."""
    clicks = frame[frame.detector != "none"]
    rows = clicks.loc[clicks.index.repeat(clicks.counts), ["intensity", "state", "detector"]]
    return rows.sample(frac=1, random_state=seed, ignore_index=True)


def expected(frame):
    """What `observed` must hold, worked out row by row."""

    def total(pairs):
        own = frame[[pair in pairs for pair in zip(frame.state, frame.detector, strict=True)]]
        return [int(own.counts[own.intensity == level].sum()) for level in LEVELS]

    sums = {}
    for basis, (zero, one) in CODES.items():
        wrong = {(zero, one), (one, zero)}
        outcomes = {"cross_clicks": total({(state, name) for state in (zero, one) for name in CROSS})}
        if basis == "Z" and "A" not in set(frame.state):
            outcomes |= {
                "plus_clicks": total({("H", "D"), ("V", "D")}),
                "minus_clicks": total({("H", "A"), ("V", "A")}),
            }
        sums[basis] = total(wrong | {(zero, zero), (one, one)}), total(wrong), outcomes
    return sums


def observed(result):
    return {basis: (own.detections, own.errors, own.outcomes) for basis, own in result.observed.items()}
