"""Which state a row says was sent, and what it says clicked. Events and tables of pairs read both in the same way."""

from collections.abc import Mapping

from qkdpost.config import BASES, Config
from qkdpost.config.fields import in_each_basis
from qkdpost.config.input import DetectorCodes, OtherClick
from qkdpost.intake.layouts.codes import Codes, Value

Row = Mapping[str, Value]
DETECTORS = 4
_BLANK = Value(None, None)


class Sides:
    """States and detectors are numbered as in `model.pairs`. The codes of `others` follow the four detectors."""

    def __init__(self, config: Config, codes: Codes) -> None:
        self._codes, self._settings, self._receiver = codes, config.input, config.receiver
        self._protocol = protocol = config.protocol
        self.others = (config.input.detector_codes or DetectorCodes()).others
        self.unsent = 2 * BASES.index(protocol.test_basis) + 1 if protocol.states == 3 else None
        """The state that a sender with three states lacks."""

    def state(self, row: Row) -> int:
        if "alice_state" in row:
            return self._codes.state(row["alice_state"])
        basis = self._codes.basis(row["alice_basis" if "alice_basis" in row else "basis"])
        if row["alice_bit"] == _BLANK and 2 * basis + 1 == self.unsent:
            return 2 * basis  # a basis with one state has no bit to write down
        return 2 * basis + self._codes.bit(row["alice_bit"], "alice_bit")

    def other_click(self, row: Row) -> int | None:
        """The number of a click that is not one detector's alone, whichever of Bob's columns has its code."""
        values = [row[role] for role in ("bob_state", "bob_basis", "bob_bit") if role in row]
        places = (place for place, (code, _) in enumerate(self.others) if any(v.matches(code) for v in values))
        return next((DETECTORS + place for place in places), None)

    def click(self, row: Row) -> int:
        if (other := self.other_click(row)) is not None:
            return other
        if "bob_state" in row:
            return self._codes.detector(row["bob_state"])
        basis = self._codes.basis(row["bob_basis" if "bob_basis" in row else "basis"])
        return 2 * basis + self._codes.bit(row["bob_bit"], "bob_bit")

    def clicks_of(self, kind: OtherClick) -> list[int]:
        return [DETECTORS + place for place, (_, own) in enumerate(self.others) if own == kind]

    def shown(self, *, bits: bool, unsifted: bool, cross: bool) -> tuple[str, ...]:
        """The outcomes that rows give if they have both sides' bits, are not sifted, and mark cross clicks."""
        key, three_states = self._protocol.key, self.unsent is not None
        return (
            *in_each_basis("alice_ones", "bob_ones") * bits,
            *(f"{key}.plus_clicks", f"{key}.minus_clicks") * (bits and unsifted and three_states),
            *in_each_basis("cross_clicks") * cross,
        )

    def objection(self, kind: OtherClick) -> str | None:
        """Why clicks of this kind cannot be left out of the detections."""
        passive = self._receiver and self._receiver.passive
        if kind == "double" and not passive:
            return (
                "it has double clicks, and only a passive receiver may drop those. Give each a random bit, and count "
                "it for that bit's detector." + ("" if self._receiver else " Or if yours is passive, add [receiver].")
            )
        if kind == "cross" and self._receiver and not passive:
            return 'it has cross clicks, which a receiver with [receiver] choice = "active" cannot have.'
        return None

    def fourth_state(self) -> str:
        """The complaint about a detection of the state that a sender with three states lacks."""
        basis = self._protocol.test_basis
        advice = "Write alice_bit as 0 for the one state that is sent there, and bob_bit as 0 for its detector."
        if self._settings.state_codes:
            advice = "List the one state that is sent there first in [input] state_codes, and its detector first too."
        return (
            f"{self.state_name(self.unsent or 0)} was sent, but with [protocol] states = 3 the test basis {basis} has "
            f"only the state |+⟩, which must be called bit 0. {advice} If both are sent, check states and key_basis."
        )

    def state_name(self, state: int) -> str:
        basis, bit = BASES[state // 2], state % 2
        codes = getattr(self._settings.state_codes, basis, ())
        return f"the state {codes[bit]!r} (bit {bit} of {basis})" if bit < len(codes) else f"bit {bit} of {basis}"

    def click_name(self, click: int) -> str:
        if click >= DETECTORS:
            return f"the outcome {self.others[click - DETECTORS][0]!r}"
        basis, bit = BASES[click // 2], click % 2
        codes = self._settings.detectors_of(basis)
        return f"the detector {codes[bit]!r}" if bit < len(codes) else f"the detector for bit {bit} of {basis}"
