"""The bounds that estimate single photons and their errors in turn: every bound but renyi."""

from collections.abc import Sequence

from qkdpost.bounds import consistency
from qkdpost.bounds.budget import asymptote
from qkdpost.bounds.decoy import Decoy
from qkdpost.bounds.diagnosis import why_no_key
from qkdpost.bounds.formulas import FORMULAS, Formula
from qkdpost.bounds.length import estimate, solve
from qkdpost.bounds.method import Evidence, Proof
from qkdpost.bounds.mixture import Mixtures
from qkdpost.config import Protocol, Security
from qkdpost.model.certificate import Certificate
from qkdpost.support.errors import ConfigError


def formula_for(security: Security, size: int, decoys: Sequence[Decoy] = ()) -> Formula:
    """The configured bound, or a ConfigError if it does not cover these settings."""
    formula = FORMULAS[security.bound]
    name, sizes = f'bound = "{security.bound}"', formula.sizes
    if size not in sizes:
        wanted = f"exactly {sizes[0]}" if len(sizes) == 1 else f"{sizes[0]} to {sizes[-1]}"
        raise ConfigError(f'{name} needs {wanted} intensities, not {size}. "mcdiarmid" and "kl" take 2 to 10.')
    if security.accounting == "variable-length" and not formula.rigorous:
        raise ConfigError(f'{name} does not cover accounting = "variable-length". "mcdiarmid" and "kl" do.')
    for decoy in decoys:
        if objection := formula.objection(decoy):
            raise ConfigError(f'{name} {objection}. "mcdiarmid" and "kl" take any intensities.')
    return formula


def no_tolerances(security: Security) -> ConfigError:
    """The refusal of a tolerance, which one of these bounds could only ignore."""
    return ConfigError(
        f'bound = "{security.bound}" is proved only for exact intensities. Use bound = "renyi", which allows for '
        "intensity_tolerance, intensity_ranges and power_tolerance."
    )


class Classical:
    """A `Method` for one entry of `FORMULAS`."""

    def __init__(self, protocol: Protocol, security: Security, decoys: Sequence[Decoy]) -> None:
        if protocol.states_tolerance:
            raise no_tolerances(security)
        self._security, self._formula = security, formula_for(security, protocol.size, decoys)
        self._names = consistency.basis_names(protocol)
        self._two_keys = protocol.two_keys
        self._mixtures = [Mixtures(decoy) for decoy in decoys]
        self.warnings = [self._formula.warning] if self._formula.warning else []

    def prove(self, block: Evidence, certificate: Certificate | None, *, solver: bool) -> Proof:
        key, test, leakage = block
        security = self._security
        if security.kappa and security.kappa * sum(key.detections) >= 1:
            # The judge refuses this. The estimates are still of use, so take them at the default eps_sec.
            security = Security(**security.model_dump(exclude={"kappa"}))
        length, bounds = solve(self._formula, security, key, test, leakage, two_keys=self._two_keys)
        return Proof(length, bounds, asymptote(key, test, bounds), consistency.impossible(bounds, key, test))

    def unexplained(self, block: Evidence, *, key_errors: bool) -> list[str]:
        key, test = block.key, block.test
        checks = [(0, "detections", key.detections), (1, "detections", test.detections), (1, "errors", test.errors)]
        checks += [(0, "errors", key.errors)] * key_errors
        return [
            consistency.unexplained(f"{self._names[basis]} {kind}", (key, test)[basis].decoy, counts)
            for basis, kind, counts in checks
            if not self._mixtures[basis].explain(counts)
        ]

    def why_no_key(self, block: Evidence, proof: Proof, *, solver: bool) -> str:
        def gives_key(factor: float) -> bool:
            key, test = block.key.times(factor), block.test.times(factor)
            bounds = estimate(self._formula, self._security, key, test, proof.bounds.eps_sec, two_keys=self._two_keys)
            return bounds.length(factor * block.leakage) > 0

        return why_no_key(self._security, block, proof.bounds, proof.limit, gives_key)
