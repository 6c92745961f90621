"""The search for a bet's weights under a stated receiver, as a problem for `interior_point`.

`renyi.programs` describes the variables. A gain here is a row: a linear function of those.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import chain

import numpy as np

from qkdpost.bounds.renyi.programs import Rows, Staking
from qkdpost.core.inputs import Array, Range
from qkdpost.core.receivers.certificate import Outcomes
from qkdpost.core.receivers.devices import Devices


def scales_of(devices: Devices) -> dict[str, float]:
    """κ for each outcome that the devices have, in the order of `Outcomes`. It makes the variables alike in size."""
    sender, share = devices.sender, devices.receiver.key_share
    scales = {"key_right": 1.0, "key_wrong": 1.0}
    scales |= dict.fromkeys(("test_right", "test_wrong"), sender / (1 - sender) * share / (1 - share))
    scales |= dict.fromkeys(("key_cross", "test_cross") * devices.receiver.passive, 1 / (1 - share))
    return scales | dict.fromkeys(("key_plus", "key_minus") * devices.three_states, share / (1 - share))


class Conditions(Rows):
    """The checker's conditions. With `pooled`, all cross clicks have one weight."""

    def __init__(self, devices: Devices, pooled: bool) -> None:
        source, size, scales = devices.source, devices.source.size, scales_of(devices)
        cross = ([0] * 2 * size if pooled else list(range(2 * size))) * devices.receiver.passive
        first = max(cross, default=-1) + 1
        super().__init__(source, [*cross, *range(first, first + 2 * size * devices.three_states)], 4 * size + 40)
        self._devices = devices
        weights = dict(zip(scales, self._columns[self.labels].reshape(len(scales), size, -1), strict=True))

        def gains(name: str, t: Array) -> Array:
            """P S(m; κt) at m = 0 and 1, over the key basis's P ΣW⁺. Then come the rows that must not be positive."""
            in_key = name.startswith("key")
            basis, chance = (source.key, devices.sender) if in_key else (source.test, 1 - devices.sender)
            sums = self._sums(basis, t)
            sums[:2] *= [[scales[name] * chance * sum(basis.most[m]) / sum(source.key.most[m])] for m in (0, 1)]
            sums[:2] /= devices.sender
            return sums

        alike = () if source.uses_key_errors else ("key_wrong",)
        own = {name: gains(name, t) for name, t in weights.items() if name not in alike}
        self._rows += [-sums[2:] for sums in own.values()]
        nothing = np.zeros((2, len(self._columns)))
        key_cross, test_cross, *read = (own.get(name, nothing)[:2] for name in Outcomes._fields[4:])
        key = [own[name][1] for name in ("key_right", "key_wrong") if name in own]
        test = own["test_right"], own["test_wrong"]

        either = gains("key_right", self._in_key.mean(0))[0] if source.uses_key_errors else own["key_right"][0]
        if devices.three_states:
            tested = [u[0] + t[0] for u, t in zip(read, test, strict=True)]
        else:
            tested = [gains("test_right", (weights["test_right"] + weights["test_wrong"]) / 2)[0]]
        self._column([[either]] * len(tested), [either], tested, key_cross[0] + test_cross[0])

        trusted = [[gains("key_right", t)[1] for t in products] for products in self._with_factors[:2]]
        if devices.three_states:
            as_plus = [u[1] + 2 * t[1] for u, t in zip(read, test, strict=True)]
            self._column(trusted, key, as_plus, key_cross[1] + 2 * test_cross[1])
            self._column(trusted[::-1], key, [u[1] for u in read], key_cross[1])
        else:
            self._column(trusted, key, [t[1] for t in test], key_cross[1] + test_cross[1])
        self._finish()

    def _best(self, gains: Sequence[Array]) -> Array:
        """At least 0 and each of the gains."""
        return np.asarray(self._positive_parts(*(gain[None] for gain in gains))[0])

    def _within(self, ends: Range, gain: Array) -> Array:
        """⟨lo, hi⟩ g."""
        return ends[0] * gain + (ends[1] - ends[0]) * self._best([gain])

    def _column(self, trusted: list[list[Array]], key: list[Array], test: list[Array], cross: Array) -> None:
        """The rows for one kind of pulse sent. `trusted` is by e and then b. One gain may stand for right and wrong."""
        known, passive, s = self._devices.calibration, self._devices.receiver.passive, self._devices.receiver.key_share
        t, dark, (weakest, strongest) = known.trusted, known.dark, known.test_strength
        best_key, best_test = self._best(key), self._best(test)
        rows = []
        if dark:
            q_key, q_test = (1, 1) if passive else (s, 1 - s)
            in_key, in_test = (
                np.mean([self._within(ends, gain) for gain in gains], axis=0)
                for ends, gains in ((known.key_dark, key), (known.test_dark, test))
            )
            rows.append((q_key * in_key + q_test * in_test) / dark)
        for by_bit, tested in zip(trusted, test, strict=True):
            if passive:
                rest = (1 - t) * best_key + self._within(known.test_strength, tested)
                rest += dark / (1 - dark) * (1 + strongest) * (best_key + best_test)
            else:
                rest = (t * (1 - s) * tested + (1 - t) * (s * best_key + (1 - s) * best_test)) / s
            rows += [t * gain + rest for gain in by_bit]
        if passive:
            u, v = t / (1 + strongest), weakest / (1 + strongest)
            rows.append((1 - v) ** 2 * best_key + (1 - u) ** 2 * best_test + 2 * u * v * cross)
        self._rows.append(-np.array(rows))


_conditions = lru_cache(maxsize=24)(Conditions)


def program_for(devices: Devices, counts: Outcomes, threshold: float, *, pooled: bool = False) -> Staking:
    """The best bet on some counts that need not be whole. `threshold` is ln(1 / (π ε_sec)).

    At the optimum, its goal is minus the secret bits for each key detection, times ln 2.
    """
    scales = np.repeat([list(scales_of(devices).values())], devices.source.size, axis=1)
    # One more of each count keeps a bet from staking all against an outcome that is merely rare.
    flat = np.fromiter(chain(*counts), float) + 1
    return Staking(devices.source, _conditions(devices, pooled), flat, scales, threshold)
