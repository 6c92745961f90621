"""What one block yields."""

import hashlib
import json
import math
import operator
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, NonNegativeInt, ValidationError

from qkdpost.config import BASES, Basis, Config, Protocol, Receiver
from qkdpost.config.security import HashFamily, Security
from qkdpost.core import inputs
from qkdpost.core.reasons import Reason, Status
from qkdpost.model.certificate import Certificate
from qkdpost.support.errors import InputError, later_format, shown
from qkdpost.support.validation import Document, describe

RESULT_FORMAT = 3


class Settings(Document):
    """The settings that decide the length."""

    protocol: Protocol
    security: Security
    receiver: Annotated[Receiver | None, Field(exclude_if=operator.not_)] = None

    @classmethod
    def of(cls, config: Config) -> "Settings":
        """Those of a config."""
        return cls(protocol=config.protocol, security=config.security, receiver=config.receiver)

    def for_key(self, basis: Basis) -> "Settings":
        """Those of one basis's key."""
        receiver = self.receiver.for_other_key() if self.receiver and basis != self.protocol.key else self.receiver
        return Settings(protocol=self.protocol.for_key(basis), security=self.security, receiver=receiver)

    def plain(self) -> inputs.Settings:
        """As the core takes them."""
        receiver = self.receiver.plain(self.protocol.key) if self.receiver else None
        return self.protocol.plain(self.security.plain(), receiver)

    @property
    def receiver_share(self) -> float | None:
        """How often the receiver measures in the key basis, if that is stated."""
        return self.receiver.key_share if self.receiver else self.protocol.receiver_key_probability

    @property
    def assumed_receiver(self) -> Literal["ideal", "active", "passive"]:
        """The kind of receiver that their lengths hold for."""
        return self.receiver.choice if self.receiver else "ideal"

    def canonical(self) -> str:
        """The text that a result's id covers. Defaults are left out, so that a new setting keeps old ids valid."""
        return json.dumps(self.model_dump(mode="json", exclude_defaults=True), sort_keys=True, separators=(",", ":"))


class Observed(Document):
    """One basis's totals, in the order of the configured intensities."""

    sent: list[NonNegativeInt] | None
    """Null unless every record had it."""
    detections: list[NonNegativeInt]
    errors: list[NonNegativeInt]
    gain: list[float | None] | None
    """Q: detections over the pulses sent and measured in this basis. Null where it is undefined."""
    error_rate: list[float | None]
    """E: errors over detections. Null without detections."""
    outcomes: Annotated[dict[str, list[NonNegativeInt]], Field(default_factory=dict, exclude_if=operator.not_)]
    """The sums of each further outcome that every record gave, by its label. `followed` is a list of one."""


class Estimates(Document):
    """The bounds that the length rests on."""

    single_photon_bits: float
    """At least this many key bits came from single photons."""
    phase_error: float
    """At most this is their phase error rate."""
    single_photon_test_bits: float
    single_photon_test_errors: float


class Unreported(Document):
    """The key-basis counts of the records that had no leaked_bits."""

    detections: list[NonNegativeInt]
    errors: list[NonNegativeInt]


class Leakage(Document):
    """What error correction discloses."""

    bits: NonNegativeInt
    measured: bool
    """Whether every record had leaked_bits. Otherwise `bits` is an estimate."""
    reported_bits: NonNegativeInt
    """The sum of the records' leaked_bits."""
    unreported: Unreported | None
    """The counts whose leakage was estimated."""


class PrivacyAmplification(Document):
    """The hash that turns the corrected bits into key."""

    family: HashFamily
    input_length: NonNegativeInt
    output_length: NonNegativeInt
    seed_length: NonNegativeInt


def seed_length(family: HashFamily, input_length: int, output_length: int) -> int:
    """The number of random bits that choose one hash of the family."""
    return input_length - 1 + (output_length if family == "toeplitz" else 0)


def hashing_of(family: HashFamily, sifted: int, length: int) -> dict[str, Any]:
    """The fields of a PrivacyAmplification."""
    seed = seed_length(family, sifted, length)
    return {"family": family, "input_length": sifted, "output_length": length, "seed_length": seed}


class Budget(Document):
    """Where the sifted bits went. The parts sum to the sifted length: each is charged until none are left."""

    multi_photon: NonNegativeInt
    phase_errors: NonNegativeInt
    error_correction: NonNegativeInt
    fixed_costs: NonNegativeInt
    finite_size: NonNegativeInt
    dead_time: Annotated[NonNegativeInt, Field(exclude_if=operator.not_)] = 0
    """The charge for a hold-off in software, where records have `followed`."""
    withheld: NonNegativeInt
    """All the bits of an inconsistent block, whose counts cannot be trusted to apportion them."""
    secure: NonNegativeInt


class Authentication(Document):
    """What it costs a block that `link` authenticates its messages."""

    eps: Annotated[float, Field(ge=0, lt=1)]
    """The most probability that one was forged. It is part of the result's eps_sec."""
    bits: NonNegativeInt
    """The part of the secure length that became one-time keys, and so is not in the key store."""


def with_forgery(eps_sec: float, authentication: Authentication | None) -> float:
    """The sum of the two failure probabilities, rounded up."""
    return math.nextafter(eps_sec + authentication.eps, 1) if authentication else eps_sec


class Rates(Document):
    """Secure bits per pulse and per second, null where unknown."""

    per_pulse: float | None
    per_second: float | None


class Period(Document):
    """The earliest and latest `time` among a block's records."""

    first: float
    last: float


class Span(Document):
    """Consecutive records of one source, both ends included: by seq, or without one by position in the run."""

    source: str | None
    first: NonNegativeInt
    last: NonNegativeInt


class Result(Document):
    """One block's secure length, with all that is needed to recompute it.

    It cannot be changed. `model_dump_json()` gives the text that `parse` reads. docs/results.md describes its parts.

    Attributes:
        format: The version of this layout.
        block: Its number in the run, from 0.
        status: "key", "no_key", or "inconsistent" if the counts cannot be trusted.
        warnings: What may weaken the length.
        secure_length: The bits of key that the block may give.
        sifted_length: The block's detections in the key basis.
        eps_sec: The most probability that the key is not secret.
        eps_cor: The most probability that the two parties' keys differ unnoticed.
        observed: For "X" and "Z": the counts, the gains and the error rates.
        estimates: The bounds on the single-photon bits and on their phase error.
        leakage: What error correction discloses, and whether that was measured.
        privacy_amplification: The hash's family and its input, output and seed lengths. None without key.
        budget: Where the sifted bits went.
        rates: Secure bits `per_pulse` and `per_second`, each None where it is unknown.
        time: The `first` and `last` of its records' times, or None.
        records: The spans of records that it covers.
        settings: The `protocol`, `security` and any `receiver` that decided the length.

    Example:
        After the example of `secure_length`:

        >>> result.sifted_length, result.observed["Z"].error_rate[0]
        (761000, 0.01)
        >>> from qkdpost import Result
        >>> Result.parse(result.model_dump_json()) == result
        True
    """

    format: Literal[1, 2, 3] = 1
    block: NonNegativeInt
    id: Annotated[str, Field(pattern="^[0-9a-f]{64}$")]
    """SHA-256 of the settings, the counts and the records covered."""
    status: Status
    reason: str | None
    """Why there is no key."""
    reason_code: Reason | None = None
    """The same for programs, since the sentence may be reworded. Format 1 has none."""
    warnings: list[str]
    advice: str | None = None
    """For a block with key, how future runs could give much more. It weakens nothing, and so is not a warning."""
    secure_length: NonNegativeInt
    sifted_length: NonNegativeInt
    eps_sec: float
    eps_cor: float
    assumed_receiver: Literal["ideal", "active", "passive"] = "ideal"
    """The receiver that the length holds for: an ideal one, or any within the calibration in `settings.receiver`."""
    observed: dict[Basis, Observed]
    error_ranges: dict[Basis, list[tuple[NonNegativeInt, NonNegativeInt]]] | None = None
    """Where errors came from rounded rates: the fewest and the most. `observed` has those that give the least key."""
    estimates: Estimates
    leakage: Leakage
    privacy_amplification: PrivacyAmplification | None
    budget: Budget
    rates: Rates
    time: Period | None
    records: list[Span]
    gaps: list[Span]
    """Sequence numbers that were passed over and had not arrived when the block closed."""
    skipped: NonNegativeInt
    """Invalid records left out of this block."""
    sifted_offset: NonNegativeInt
    """The number of key-basis bits in all earlier blocks."""
    sifted_offset_exact: bool
    """False once a record of this block or an earlier one was missing, skipped or out of order."""
    withheld: str | None = None
    """A reason to give no key that the counts alone do not show, such as records that may be running totals."""
    demonstration: Annotated[bool, Field(exclude_if=operator.not_)] = False
    """Whether the sender's pattern repeats. The bits are then no secret, and no key store takes them."""
    certificate: Certificate | None = None
    """For renyi, the weights that prove the length. A block without key keeps them, as less leakage may leave some."""
    authentication: Annotated[Authentication | None, Field(exclude_if=operator.not_)] = None
    """From `link`: the failure probability `eps` of its tags, and the `bits` of this key that pay for later ones."""
    settings: Settings

    @classmethod
    def parse(cls, text: str | bytes, origin: str = "result") -> "Result":
        """Read one result's JSON. Its length is not recomputed.

        Args:
            text: The JSON.
            origin: What an error calls it.

        Returns:
            The result.

        Raises:
            InputError: It is not a result, or is of a later format.
        """
        try:
            result = cls.model_validate_json(text)
        except ValidationError as error:
            for item in error.errors():
                if item["loc"] == ("format",):
                    raise later_format(origin, "result", shown(item["input"])) from None
            raise InputError(f"{origin}: not a qkdpost result: {describe(error)}") from None
        size = result.settings.protocol.size
        if result.settings.protocol.key_basis == "both":
            raise InputError(f"{origin}: a result is the key of one basis, so its key_basis is X or Z")
        for basis in BASES:
            counts = result.observed.get(basis)
            if counts is None or not len(counts.detections) == len(counts.errors) == size:
                raise InputError(f"{origin}: observed.{basis} does not hold counts for {size} intensities")
        return result

    @property
    def partner(self) -> int | None:
        """Under key_basis = "both", the number of the other basis's result for the same records. Otherwise None."""
        protocol = self.settings.protocol
        return self.block + (1 if protocol.key == BASES[0] else -1) if protocol.paired else None

    def __repr__(self) -> str:
        outcome = f"{self.secure_length:,} secure bits" if self.secure_length else self.status
        return f"<Result: block {self.block}, {outcome} from {self.sifted_length:,} sifted>"

    __str__ = __repr__

    def _repr_html_(self) -> str:
        from qkdpost.model.display import result_html

        return result_html(self)

    def computed_id(self) -> str:
        """Hash this result's settings, counts and records afresh.

        Returns:
            The id that they give. It differs from `id` if they were edited.
        """
        return result_id(self.settings.canonical(), self.model_dump(exclude={"settings"}))


def result_id(canonical_settings: str, result: Mapping[str, Any]) -> str:
    """Hash the inputs of a result, given as plain data. The recipe is part of the result's format."""
    leakage, unreported = result["leakage"], result["leakage"]["unreported"]
    inputs = [
        [[result["observed"][basis][name] for name in ("sent", "detections", "errors")] for basis in BASES],
        [leakage["reported_bits"], unreported and [unreported["detections"], unreported["errors"]]],
        [[[span["source"], span["first"], span["last"]] for span in result[name]] for name in ("records", "gaps")],
        [result["block"], result["skipped"], result["sifted_offset"], result["sifted_offset_exact"]],
    ]
    if any(outcomes := [result["observed"][basis].get("outcomes", {}) for basis in BASES]):
        inputs.append([sorted(own.items()) for own in outcomes])
    if result.get("withheld"):  # format 1 has no code, and hashes the sentence
        inputs.append([result["withheld" if result["format"] == 1 else "reason_code"]])
    if result.get("demonstration"):
        inputs.append(["demonstration"])
    return hashlib.sha256((canonical_settings + _compact_json(inputs)).encode()).hexdigest()


_compact_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


class Progress(Document):
    """The counts that no result covers yet."""

    block: int
    """The number that this block will have."""
    records: int
    sifted_length: int
    filled: int | float
    """Sifted bits, pulses or seconds so far, whichever the threshold counts."""
    threshold: int | float
    """0 if the whole run is one block."""
    unit: str
    observed: dict[Basis, Observed]

    @property
    def amount(self) -> str:
        """Such as "5,000 of 20,000", without the unit."""
        numbers = (self.filled, self.threshold) if self.threshold else (self.filled,)
        return " of ".join(f"{number:,}".removesuffix(".0") for number in numbers)
