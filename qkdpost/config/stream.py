"""[stream]: the live service's sockets, journal and keys."""

import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo, model_validator

from qkdpost.support.errors import shown
from qkdpost.support.validation import Section, Whole, whole


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    if "\0" in str(path):
        raise ValueError("a path cannot hold a NUL character")
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / (Path.home().joinpath(*path.parts[1:]) if path.parts[:1] == ("~",) else path)


def _checked_endpoint(endpoint: str, info: ValidationInfo) -> str:
    if endpoint.startswith("ipc://") and len(endpoint) > 6:
        name = endpoint.removeprefix("ipc://")
        return endpoint if name.startswith("@") else f"ipc://{_beside_config(Path(name), info)}"
    match = re.fullmatch(r"tcp://[\w.*:\[\]%-]+:([0-9]{1,5})", endpoint, re.ASCII)
    if not match or not 0 < int(match[1]) < 65536:
        raise ValueError(f"{shown(endpoint)} is not an endpoint such as tcp://127.0.0.1:5555 or ipc://link.socket")
    return endpoint


_FIELD_TYPE = re.compile(r"[<>=|]?([ui][1248]|f[48]|S[1-9]\d{0,2})|u?int(8|16|32|64)|float(32|64)")
MOST_FIELDS, MOST_VALUES = 256, 1024


def _field(given: Any) -> tuple[str, str, int]:
    if not isinstance(given, list | tuple) or len(given) not in (2, 3) or not isinstance(given[0], str) or not given[0]:
        raise ValueError(f'{shown(given)} is not a name, a type and a count, such as ["X.errors", "<u4", 3]')
    name, kind, count = given[0], given[1], whole(given[2]) if len(given) == 3 else 1
    if not isinstance(kind, str) or not _FIELD_TYPE.fullmatch(kind):
        raise ValueError(
            f"{shown(kind)} is not a type such as <u4 (4 bytes, unsigned, little-endian), >i2 (2 bytes, signed, "
            "big-endian), <f8 (a double) or S16 (16 characters)"
        )
    if not 1 <= count <= MOST_VALUES:
        raise ValueError(f"the count of {shown(name)} must be from 1 to {MOST_VALUES:,}, not {count}")
    return name, kind, count


PackedField = Annotated[tuple[str, str, int], BeforeValidator(_field, json_schema_input_type=list[str | int])]
ConfigPath = Annotated[Path, AfterValidator(_beside_config)]
Endpoint = Annotated[str, AfterValidator(_checked_endpoint)]


class Stream(Section):
    """Where records arrive and results leave."""

    socket: Literal["router", "pull", "sub"] = "router"
    bind: Endpoint | None = None
    """Listen here. Without bind or connect, this is tcp://127.0.0.1:5555."""
    connect: Endpoint | None = None
    """Attach to the acquisition's own socket instead."""
    topic: str = ""
    """The prefix that a sub socket subscribes to."""
    encoding: Literal["json", "msgpack", "binary"] = "json"
    """Of the messages that arrive. Replies and results are always JSON."""
    fields: Annotated[list[PackedField], Field(min_length=1, max_length=MOST_FIELDS)] | None = None
    """binary: a row's fields, packed without gaps, each as its name, its NumPy type and how many values it has."""
    publish: Endpoint | None = None
    """A PUB socket for results and status."""
    journal: Annotated[ConfigPath, Field(validate_default=True)] = Path("link.sqlite")
    secret_key: ConfigPath | None = None
    """The service's CURVE certificate. It turns on CURVE for every socket."""
    authorized_keys: ConfigPath | None = None
    """A folder of the public certificates that may connect to a socket that the service binds."""
    server_key: ConfigPath | None = None
    """The public certificate of the socket that the service connects to."""
    allow_insecure: Annotated[bool, Field(strict=True)] = False
    """Permit TCP beyond loopback without CURVE. Whoever can reach it can then inflate the key."""
    max_message_bytes: Annotated[int, Field(ge=4096, le=2**26), Whole] = 2**20
    metrics_port: Annotated[int, Field(ge=1, le=65535), Whole] | None = None
    """Serve Prometheus metrics on this port."""
    metrics_host: str = "127.0.0.1"

    @model_validator(mode="before")
    @classmethod
    def _default_endpoint(cls, data: Any) -> Any:
        if isinstance(data, dict) and data.get("bind") is None and data.get("connect") is None:
            return {**data, "bind": "tcp://127.0.0.1:5555"}
        return data

    @model_validator(mode="after")
    def _fit_together(self) -> Self:
        if self.bind and self.connect:
            raise ValueError("give bind or connect, not both")
        if self.topic and self.socket != "sub":
            raise ValueError('topic applies only to socket = "sub"')
        if (self.encoding == "binary") != bool(self.fields):
            raise ValueError('encoding = "binary" and fields go together, such as fields = [["seq", "<u8", 1], …]')
        if len({name for name, _, _ in self.fields or ()}) < len(self.fields or ()):
            raise ValueError("each of fields needs a name of its own")
        if self.secret_key is None:
            if self.authorized_keys or self.server_key:
                raise ValueError("authorized_keys and server_key need secret_key; make one with `qkdpost keygen`")
        elif (self.bind or self.publish) and self.authorized_keys is None:
            raise ValueError("secret_key needs authorized_keys, the folder of clients' public keys, to bind or publish")
        elif self.connect and self.server_key is None:
            raise ValueError("secret_key with connect needs server_key, the acquisition's public certificate")
        if self.server_key and self.bind:
            raise ValueError("server_key applies only with connect; when binding, list clients in authorized_keys")
        return self

    @property
    def endpoint(self) -> str:
        """Where records arrive."""
        return self.connect or self.bind or ""

    @property
    def takes_clients(self) -> bool:
        """Whether a router answers at `endpoint`. With `connect`, only a service's own config has a journal."""
        return self.socket == "router" and not (self.connect and self.journal.exists())
