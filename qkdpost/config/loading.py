"""The whole config, and reading it from TOML."""

import operator
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, Field, ValidationError, model_validator
from pydantic_core import to_jsonable_python

from qkdpost.config.block import Block
from qkdpost.config.channel import Channel
from qkdpost.config.input import Input
from qkdpost.config.link import Link
from qkdpost.config.plan import PlanLimits
from qkdpost.config.protocol import Protocol
from qkdpost.config.receiver import Receiver, check_with_protocol, check_with_security
from qkdpost.config.security import Security
from qkdpost.config.sifting import Sifting
from qkdpost.config.stream import Stream
from qkdpost.support.errors import ConfigError, shown
from qkdpost.support.text import encoding_of
from qkdpost.support.validation import Section, describe

MAX_CONFIG_BYTES = 2**16
OF_A_LENGTH = ("protocol", "security", "receiver")
"""The sections that decide the length of a block."""


class PartialConfig(Section):
    """A config that may leave out [protocol], as one for planning does."""

    protocol: Protocol | None = None
    receiver: Annotated[Receiver | None, Field(exclude_if=operator.not_)] = None
    security: Security = Field(default_factory=Security)
    block: Block = Field(default_factory=Block)
    input: Input = Field(default_factory=Input)
    sifting: Sifting | None = None
    link: Link | None = None
    stream: Stream = Field(default={}, validate_default=True)
    channel: Channel | None = None
    plan: PlanLimits | None = None

    @model_validator(mode="before")
    @classmethod
    def _key_basis_alone(cls, data: Any) -> Any:
        """Before there are intensities, a [protocol] can only say which basis and which states a plan is for."""
        protocol = data.get("protocol") if cls is PartialConfig and isinstance(data, dict) else None
        alone = isinstance(protocol, dict) and protocol and protocol.keys() <= {"key_basis", "states"}
        if alone and isinstance(data.get("plan", {}), dict):
            return data | {"protocol": None, "plan": protocol | data.get("plan", {})}
        return data

    @model_validator(mode="before")
    @classmethod
    def _renyi_with_a_receiver(cls, data: Any) -> Any:
        if not isinstance(data, dict) or data.get("receiver") is None:
            return data
        security = data.get("security", {})
        if isinstance(security, Security):
            security = security.model_dump(exclude_unset=True)
        return data | {"security": {"bound": "renyi"} | security} if isinstance(security, dict) else data

    @model_validator(mode="before")
    @classmethod
    def _dark_counts_from_the_receiver(cls, data: Any) -> Any:
        """A [channel] then adds only the stray light that it states."""
        channel = data.get("channel") if isinstance(data, dict) and data.get("receiver") is not None else None
        if isinstance(channel, dict) and channel.get("p_dc") is None and channel.get("dark_count_hz") is None:
            return data | {"channel": channel | {"p_dc": 0.0}}
        return data

    @model_validator(mode="after")
    def _security_fits_the_receiver(self) -> Self:
        if self.receiver:
            check_with_security(self.security)
        return self

    @classmethod
    def of(cls, given: "ConfigLike") -> Self:
        """A config as it is, a TOML file by its path, or a dict of sections. Raises a ConfigError if it is none."""
        if isinstance(given, cls):
            return given
        if isinstance(given, str | os.PathLike):
            return cls.load(given)
        if isinstance(given, PartialConfig):
            return cls.parse({name: section for name, section in given if section is not None})
        return cls.parse(dict(given) if isinstance(given, Mapping) else given)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a TOML file. Relative paths in it are relative to that file.

        Args:
            path: The file.

        Returns:
            The config.

        Raises:
            ConfigError: The file is unreadable, is not TOML, or has invalid settings.
        """
        path = Path(path)
        return cls.parse(_read_toml(path), origin=str(path), folder=path.absolute().parent)

    @classmethod
    def parse(cls, data: Any, origin: str = "config", folder: Path = Path()) -> Self:
        """Check settings that are given as plain data.

        Args:
            data: A dict with a dict for each section.
            origin: What an error calls the settings.
            folder: Where relative paths in them start.

        Returns:
            The config.

        Raises:
            ConfigError: The settings are invalid.
        """
        try:
            return cls.model_validate(data, context={"folder": folder})
        except ValidationError as error:
            raise ConfigError(f"{origin}: {describe(error)}") from None


class Config(PartialConfig):
    """All settings of a run, with an attribute for each section of the TOML file. docs/config.md lists their keys.

    It cannot be changed. `load` and `parse` raise a ConfigError. The constructor raises pydantic's ValidationError.

    Attributes:
        protocol: The intensities, their probabilities and the key basis. Only this section is required.
        receiver: The calibration of a receiver that is not ideal, or None.
        security: The bound and the failure probabilities.
        block: When a block closes.
        input: What the names in files and messages mean.
        sifting: The clock, the gates and the channels for `sift`, or None.
        stream: The live service's sockets and journal.
        link: The connection between two machines, or None.
        channel: A model of the link, for planning and simulation.
        plan: Limits on the settings that a plan may choose.

    Example:
        >>> from qkdpost import Config
        >>> config = Config.parse({"protocol": {"intensities": [0.5, 0.1], "probabilities": [0.7, 0.3]}})
        >>> config.security.bound, config.block.sifted_bits
        ('mcdiarmid', 1000000)
    """

    protocol: Protocol

    @model_validator(mode="after")
    def _protocol_fits_the_receiver(self) -> Self:
        check_with_protocol(self.receiver, self.protocol)
        return self

    def portable(self) -> dict[str, Any]:
        """The settings that a file written by qkdpost carries: none that name a path, a socket or a layout."""
        return self.model_dump(mode="json", exclude={"input", "stream", "link"}, exclude_none=True)


ConfigLike = PartialConfig | Mapping[str, Any] | str | os.PathLike[str]


def differences(one: BaseModel, other: BaseModel, sections: Iterable[str]) -> Iterator[tuple[str, Any, Any]]:
    """Each setting in some sections that differs, such as "[security] bound", with its two values as plain data."""
    for section in sections:
        own, theirs = (getattr(settings, section) for settings in (one, other))
        if own is None or theirs is None:
            if own is not theirs:
                yield f"[{section}]", own and to_jsonable_python(own), theirs and to_jsonable_python(theirs)
            continue
        for key in type(own).model_fields:
            if (pair := [to_jsonable_python(getattr(side, key)) for side in (own, theirs)])[0] != pair[1]:
                yield f"[{section}] {key}", pair[0], pair[1]


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_CONFIG_BYTES + 1)
    except OSError as error:
        raise ConfigError(f"{path}: cannot read the config: {error.strerror}. `qkdpost init` writes one.") from None
    if len(raw) > MAX_CONFIG_BYTES:
        raise ConfigError(f"{path}: over {MAX_CONFIG_BYTES:,} bytes, so it is not a config")
    lines = re.split(r"\r\n|\r|\n", raw.decode(encoding_of(raw), errors="replace").rstrip("\x1a"))
    try:
        return tomllib.loads("\n".join(lines))
    except RecursionError:
        raise ConfigError(f"{path}: not valid TOML: it is nested too deeply") from None
    except ValueError as error:
        raise ConfigError(f"{path}: not valid TOML: {error}{_syntax_hint(lines, str(error))}") from None


def _syntax_hint(lines: list[str], problem: str) -> str:
    place = re.search(r"\(at line (\d+),", problem)
    if not place:
        return ""
    line = lines[int(place[1]) - 1]
    hint = f": {shown(line.strip())}"
    if "\\" in line:
        return f"{hint}. Write a Windows path in single quotes, or with forward slashes."
    if re.search("[“”‘’„]", line):
        return f"{hint}. Use straight quotes."
    if re.search(r"[^\S \t]|[\u200b\ufeff]", line):
        return f"{hint}. It has an invisible character, such as a no-break space, so type it afresh."
    if re.search(r"=\s*\d+,\d", line):
        return f"{hint}. Write numbers with a decimal point and without thousands separators."
    return hint
