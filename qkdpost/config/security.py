"""[security]: the bound, and the failure probabilities that it is held to."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictBool, model_validator

from qkdpost.core.inputs import BoundName as BoundName
from qkdpost.core.inputs import Terms
from qkdpost.support.validation import Number, Section

HashFamily = Literal["toeplitz", "modified-toeplitz"]
Epsilon = Annotated[Number, Field(ge=1e-300, lt=1)]


class Security(Section):
    """Choose all of these before the data are seen."""

    bound: BoundName = "mcdiarmid"
    """The formula that turns counts into a length. With [receiver] it is "renyi"."""
    accounting: Literal["lim", "variable-length"] = "lim"
    """For mcdiarmid and kl: "variable-length" also covers a length that is computed from the counts."""
    eps_sec: Epsilon | None = None
    """The secrecy failure probability of each block: 1e-10, unless this or kappa is given."""
    kappa: Epsilon | None = None
    """Secrecy failure probability per secure bit, in place of eps_sec."""
    eps_cor: Epsilon = 1e-15
    """The probability that the two parties' keys differ unnoticed."""
    ec_efficiency: Annotated[Number, Field(ge=1, le=100)] = 1.16
    """Leakage over the Shannon limit, for records without leaked_bits."""
    leakage_model: Literal["pooled", "per-intensity"] = "pooled"
    """Whether that limit is for all key bits together, or the sum over intensities, as in the paper."""
    on_inconsistent: Literal["refuse", "warn"] = "refuse"
    """What to do when the counts contradict the source's settings, or an error counter seems dead."""
    allow_low_leakage: StrictBool = False
    """Give key although the measured leakage is below the Shannon limit, as when the syndrome is encrypted."""
    vacuum_key: StrictBool | None = None
    """Whether detections of empty pulses give key, which limits what error correction may announce. Left out, it is
    false for renyi, and true for the other bounds, as in their publications."""
    hash_family: HashFamily = "toeplitz"
    """The hash of privacy amplification. modified-toeplitz takes a shorter seed."""

    @property
    def has_vacuum_key(self) -> bool:
        """`vacuum_key`, or the bound's default for it."""
        return self.bound != "renyi" if self.vacuum_key is None else self.vacuum_key

    def plain(self) -> Terms:
        """These settings as the core takes them."""
        return Terms(
            bound=self.bound,
            eps_sec=self.eps_sec,
            kappa=self.kappa,
            eps_cor=self.eps_cor,
            variable_length=self.accounting == "variable-length",
            vacuum_key=self.has_vacuum_key,
            ec_efficiency=self.ec_efficiency,
            pooled_leakage=self.leakage_model == "pooled",
            allow_unexplained_counts=self.on_inconsistent == "warn",
            allow_low_leakage=self.allow_low_leakage,
        )

    def under(self, bound: BoundName) -> "Security":
        """The same settings for another bound. renyi has its own accounting, which covers both of the others."""
        return self.model_copy(update={"bound": bound} | ({"accounting": "lim"} if bound == "renyi" else {}))

    @model_validator(mode="before")
    @classmethod
    def _default_epsilon(cls, data: Any) -> Any:
        if isinstance(data, dict) and data.get("eps_sec") is None and data.get("kappa") is None:
            return {**data, "eps_sec": 1e-10}
        return data

    @model_validator(mode="after")
    def _one_epsilon(self) -> Self:
        if self.kappa is not None and self.eps_sec is not None:
            raise ValueError("give eps_sec or kappa, not both")
        if self.kappa is not None and self.accounting == "variable-length":
            raise ValueError('accounting = "variable-length" needs a fixed eps_sec, not kappa')
        return self
