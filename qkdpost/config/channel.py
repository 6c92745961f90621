"""[channel]: a model of the link, for planning and simulation."""

import math
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, field_serializer, model_validator

from qkdpost.config.protocol import BasisProbability
from qkdpost.config.sifting import Delays
from qkdpost.config.stream import ConfigPath
from qkdpost.support.validation import Number, Numbers, Section

Efficiency = Annotated[Number, Field(ge=1e-30, le=1)]
MOST_LOSS_DB = 300
_STEADY_KEYS = ("loss_db", "length_km", "db_per_km")
_PASS_KEYS = ("loss_profile", "extra_loss_db", "window")
_OWN_KEYS = {"fibre": ("detector_efficiency", *_STEADY_KEYS, *_PASS_KEYS), "chau2018": ("eta_ch", "eta_sys")}
_MOST_DARK = 0.25
_IF_STATED = Field(exclude_if=lambda value: value is None)


def _rising(ends: list[float]) -> list[float]:
    if ends[0] >= ends[1]:
        raise ValueError(f"{ends} does not end after it starts")
    return ends


Interval = Annotated[Numbers, Field(min_length=2, max_length=2), AfterValidator(_rising)]


class Channel(Section):
    """The link's losses and noise. No secure length of real counts depends on it."""

    model: Literal["fibre", "chau2018"] = "fibre"
    """fibre is for real links. chau2018 is the model behind Table I of arXiv:1806.05073v1."""
    p_ap: Annotated[Number, Field(ge=0, le=1)] = 0.04
    """Afterpulses per detection."""
    p_dc: Annotated[Number, Field(ge=0, le=_MOST_DARK)] | None = None
    """Dark counts per pulse, in each of two detectors: 6e-7, unless this or dark_count_hz is given. With
    [receiver], which has the dark counts, either key is stray light alone, and the default is none."""
    dark_count_hz: Annotated[Number, Field(ge=0)] | None = None
    """In place of p_dc: each detector's dark and background counts per second."""
    gate_ns: Annotated[Number, Field(gt=0)] | None = None
    """Goes with dark_count_hz: how long a detector listens for each pulse. By default, until the next pulse."""
    dead_time_ns: Annotated[Number, Field(ge=0, le=1e9)] | None = None
    """How long a detector is blind after a click. With [receiver], any click blinds all detectors."""
    e_mis: Annotated[Number, Field(ge=0, le=0.5)] = 5e-3
    """The probability that a photon reaches the wrong detector."""
    e_mis_test: Annotated[Number, Field(ge=0, le=0.5)] | None = None
    """The same in the test basis, where that differs."""
    detector_efficiency: Efficiency | None = None
    """fibre: the whole receiver's efficiency, 0.1 by default. With [receiver], that of its best detector's path."""
    loss_db: Annotated[Number, Field(ge=0, le=MOST_LOSS_DB)] | None = None
    """fibre: the loss before the receiver, 10 dB unless this, a length or loss_profile is given."""
    length_km: Annotated[Number, Field(ge=0)] | None = None
    """fibre: in place of loss_db. 50 if only db_per_km is given."""
    db_per_km: Annotated[Number, Field(gt=0)] | None = None
    """fibre: goes with length_km, and is 0.2 by default."""
    loss_profile: ConfigPath | None = None
    """fibre: in place of loss_db, a table with the columns time (seconds) and loss_db. Its pass is one block."""
    extra_loss_db: Annotated[Number, Field(ge=0, le=MOST_LOSS_DB)] | None = None
    """Goes with loss_profile: a loss that is added at all times."""
    window: Annotated[Numbers, Field(min_length=2, max_length=2)] | None = None
    """Goes with loss_profile: [start, end] of the time to keep. Otherwise a plan chooses; a simulation keeps all."""
    eta_ch: Efficiency | None = None
    """chau2018: the fibre's transmittance, 0.01 by default."""
    eta_sys: Efficiency | None = None
    """chau2018: the transmittance of fibre and receiver together, 0.001 by default."""
    key_probability: BasisProbability | None = None
    """How often a simulated sender chooses the key basis: by default [protocol] sender_key_probability, or else as
    the receiver does, or else 0.7."""
    clock_hz: Annotated[Number, Field(ge=1, le=1e15)] = 1e8
    """Pulses per second."""
    jitter_ps: Annotated[Annotated[Number, Field(ge=0, le=1e5)] | None, _IF_STATED] = None
    """For simulated tags, like the keys below: the standard deviation of a click's time, 50 by default."""
    afterpulse_ns: Annotated[Annotated[Number, Field(gt=0, le=1e9)] | None, _IF_STATED] = None
    """The mean time from the end of the dead time to an afterpulse, 10 by default."""
    delays_ps: Annotated[Delays | None, _IF_STATED] = None
    """How late each channel really is. By default as [sifting] delays_ps says, or else not at all."""
    start_ns: Annotated[Annotated[Number, Field(ge=0, le=1e12)] | None, _IF_STATED] = None
    """When pulse 0 arrives, after the tagger starts. By default the seed chooses, from 10 µs to 1 ms."""
    clock_error_ppm: Annotated[Annotated[Number, Field(ge=-1e4, le=1e4)] | None, _IF_STATED] = None
    """How much faster the tagger's clock runs than the sender's at pulse 0, 2 by default."""
    clock_drift_ppm_per_s: Annotated[Annotated[Number, Field(ge=-1e4, le=1e4)] | None, _IF_STATED] = None
    """How much that grows in a second, 0.01 by default."""
    dropouts: Annotated[list[Interval] | None, _IF_STATED] = None
    """[start, end] of each time in which no light arrives, in seconds from pulse 0."""

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_the_model(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        given = {key: value for key, value in data.items() if value is not None}
        if "dark_count_hz" not in given:
            given = {"p_dc": 6e-7} | given
        if given.get("model") == "chau2018":
            return {"eta_ch": 1e-2, "eta_sys": 1e-3} | given
        if "loss_profile" in given:
            return {"detector_efficiency": 0.1} | given
        if "loss_db" not in given and given.keys() & {"length_km", "db_per_km"}:
            return {"detector_efficiency": 0.1, "length_km": 50.0, "db_per_km": 0.2} | given
        return {"detector_efficiency": 0.1, "loss_db": 10.0} | given

    @model_validator(mode="after")
    def _only_what_the_model_uses(self) -> Self:
        for model, keys in _OWN_KEYS.items():
            for key in keys:
                if model != self.model and getattr(self, key) is not None:
                    own = ", ".join(_OWN_KEYS[self.model])
                    raise ValueError(f'{key} belongs to model = "{model}". The "{self.model}" model takes {own}.')
        if self.loss_db is not None and (self.length_km is not None or self.db_per_km is not None):
            raise ValueError("give loss_db, or length_km with db_per_km, not both")
        if self.length_km and self.path_loss_db > MOST_LOSS_DB:
            raise ValueError(f"length_km × db_per_km is {self.path_loss_db:g} dB, over the limit of {MOST_LOSS_DB}")
        if self.eta_ch and max(self.e_mis, self.e_mis_test or 0) * self.eta_ch > self.transmittance / 2:
            raise ValueError("e_mis × eta_ch is over half of eta_sys, so most photons would be errors")
        return self

    @model_validator(mode="after")
    def _a_pass_or_a_steady_link(self) -> Self:
        for key in _STEADY_KEYS if self.loss_profile else ():
            if getattr(self, key) is not None:
                raise ValueError(f"give loss_profile or {key}, not both. To add a loss to a profile, use extra_loss_db")
        for key in () if self.loss_profile else _PASS_KEYS:
            if getattr(self, key) is not None:
                raise ValueError(f"{key} goes with loss_profile, which is missing")
        if self.window and self.window[0] >= self.window[1]:
            raise ValueError(f"window is [start, end] in seconds, and {self.window} does not end after it starts")
        return self

    @model_validator(mode="after")
    def _one_dark_rate(self) -> Self:
        if self.dark_count_hz is not None and self.p_dc is not None:
            raise ValueError("give p_dc or dark_count_hz, not both")
        if self.gate_ns and self.dark_count_hz is None:
            raise ValueError("gate_ns goes with dark_count_hz, which is missing")
        if self.gate_ns and self.gate_ns > 1.001e9 / self.clock_hz:
            period = 1e9 / self.clock_hz
            raise ValueError(f"gate_ns ({self.gate_ns:g}) is over the {period:.4g} ns between two pulses at clock_hz")
        if self.dark_probability > _MOST_DARK:
            raise ValueError(f"dark_count_hz fills {self.dark_probability:.0%} of the gates, and the limit is 25%")
        return self

    @field_serializer("loss_profile", when_used="json-unless-none")
    def _name_alone(self, path: Path) -> str:
        """What is saved or sent names no folder of this machine."""
        return path.name

    @property
    def dark_probability(self) -> float:
        """The chance that one detector has a dark count with one pulse, however it was given."""
        if self.dark_count_hz is None:
            return self.p_dc or 0.0
        return -math.expm1(-self.dark_count_hz * (self.gate_ns * 1e-9 if self.gate_ns else 1 / self.clock_hz))

    def misalignment(self, *, test_basis: bool) -> float:
        """The probability that a photon of one basis reaches that basis's wrong detector."""
        return self.e_mis_test if test_basis and self.e_mis_test is not None else self.e_mis

    @property
    def dead_pulses(self) -> int:
        """How many pulses a detector misses after a click."""
        return max(0, math.ceil(self.dead_time_ns * 1e-9 * self.clock_hz - 1e-6) - 1) if self.dead_time_ns else 0

    @property
    def path_loss_db(self) -> float:
        """The loss before the receiver, however it was given, apart from that of a loss_profile."""
        if self.eta_ch:
            return abs(10 * math.log10(self.eta_ch))
        return self.loss_db or self.extra_loss_db or (self.length_km or 0.0) * (self.db_per_km or 0.0)

    @property
    def transmittance(self) -> float:
        """η: the probability that a photon sent is detected, apart from the loss of a loss_profile."""
        return self.eta_sys or (self.detector_efficiency or 0.0) * 10 ** (-self.path_loss_db / 10)
