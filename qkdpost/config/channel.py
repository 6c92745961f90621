"""[channel]: a model of the link, for planning and simulation."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from qkdpost.support.validation import Number, Section

Efficiency = Annotated[Number, Field(ge=1e-30, le=1)]
BasisProbability = Annotated[Number, Field(ge=1e-6, le=1 - 1e-6)]
MOST_LOSS_DB = 300
_OWN_KEYS = {"fibre": ("detector_efficiency", "loss_db", "length_km", "db_per_km"), "chau2018": ("eta_ch", "eta_sys")}


class Channel(Section):
    """The link's losses and noise. No secure length of real counts depends on it."""

    model: Literal["fibre", "chau2018"] = "fibre"
    """fibre is for real links. chau2018 is the model behind Table I of arXiv:1806.05073v1."""
    p_ap: Annotated[Number, Field(ge=0, le=1)] = 0.04
    """Afterpulses per detection."""
    p_dc: Annotated[Number, Field(ge=0, le=0.25)] = 6e-7
    """Dark counts per pulse, in each of two detectors."""
    e_mis: Annotated[Number, Field(ge=0, le=0.5)] = 5e-3
    """The probability that a photon reaches the wrong detector."""
    e_mis_test: Annotated[Number, Field(ge=0, le=0.5)] | None = None
    """The same in the test basis, where that differs."""
    detector_efficiency: Efficiency | None = None
    """fibre: the whole receiver's efficiency, 0.1 by default."""
    loss_db: Annotated[Number, Field(ge=0, le=MOST_LOSS_DB)] | None = None
    """fibre: the loss before the receiver, 10 dB unless this, length_km or db_per_km is given."""
    length_km: Annotated[Number, Field(ge=0)] | None = None
    """fibre: in place of loss_db. 50 if only db_per_km is given."""
    db_per_km: Annotated[Number, Field(gt=0)] | None = None
    """fibre: goes with length_km, and is 0.2 by default."""
    eta_ch: Efficiency | None = None
    """chau2018: the fibre's transmittance, 0.01 by default."""
    eta_sys: Efficiency | None = None
    """chau2018: the transmittance of fibre and receiver together, 0.001 by default."""
    key_probability: BasisProbability | None = None
    """How often a simulated sender chooses the key basis: by default as the receiver does, or else 0.7."""
    clock_hz: Annotated[Number, Field(ge=1, le=1e15)] = 1e8
    """Pulses per second."""

    @model_validator(mode="before")
    @classmethod
    def _defaults_of_the_model(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        given = {key: value for key, value in data.items() if value is not None}
        if given.get("model") == "chau2018":
            return {"eta_ch": 1e-2, "eta_sys": 1e-3} | given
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

    @property
    def path_loss_db(self) -> float:
        """The loss before the receiver, however it was given."""
        if self.eta_ch:
            return abs(10 * math.log10(self.eta_ch))
        return self.loss_db or (self.length_km or 0.0) * (self.db_per_km or 0.0)

    @property
    def transmittance(self) -> float:
        """η: the probability that a photon sent is detected."""
        return self.eta_sys or (self.detector_efficiency or 0.0) * 10 ** (-self.path_loss_db / 10)
