"""qkdpost keygen"""

from pathlib import Path
from typing import Annotated

from qkdpost.cli.options import argument


def keygen(
    names: Annotated[
        list[Path] | None, argument("[NAME]...", "Writes NAME.key and NAME.key_secret. Default: server and client.")
    ] = None,
) -> None:
    """Make ZeroMQ CURVE certificates, which protect the service's sockets."""
    from qkdpost.stream.curve import write_certificates
    from qkdpost.support.errors import InputError

    for name in names or (Path("server"), Path("client")):
        if name.name in ("", ".."):
            raise InputError(f"{name}: give a name for the certificates, such as {name / 'server'}")
        name.parent.mkdir(parents=True, exist_ok=True)
        public, secret = write_certificates(name)
        print(f"{public}  public: give it to the other side\n{secret}  secret: keep it on the machine that uses it")
