"""An [input] section in the making."""

from dataclasses import dataclass, field
from typing import Any

from qkdpost.config import BASES
from qkdpost.support.text import as_toml, escaped
from qkdpost.support.validation import BLANK

ORDER = "in the order of [protocol] intensities"
BLANK_SECTION = """[input]
# path = "the/group"

[input.names]  # our name = the file's: a name, or a list of columns
""" + "\n".join(f'# "{basis}.{counter}" = ""' for basis in BASES for counter in ("detections", "errors"))
"""An [input] section for the user to fill in."""


@dataclass
class Proposal:
    settings: dict[str, tuple[Any, str]] = field(default_factory=dict)
    """The keys of [input], each with its value and a comment."""
    names: dict[str, str | list[str]] = field(default_factory=dict)
    remarks: dict[str, str] = field(default_factory=dict)
    """What to check about some of the names."""
    choices: dict[str, tuple[Any, str]] = field(default_factory=dict)
    """Keys that the counts cannot settle, each with a value to try and the question. `process` stops without them."""
    unenforced: set[str] = field(default_factory=set)
    """The choices that `process` would not miss. They are written as blanks, at which it does stop."""
    open_names: dict[str, str] = field(default_factory=dict)
    """Names that are tried as `names` has them, but left blank for the user, each with the question."""
    names_the_key: bool = False
    """Whether the file itself says which basis makes the key."""
    by_pairs: bool = False
    """Whether it reads a count for each sent state and detector."""
    one_state: str | None = None
    """The basis in which the codes show only one sent state."""

    def values(self, *, chosen: bool = False) -> dict[str, Any]:
        """The section as plain data. With `chosen`, each choice is made as it was tried."""
        values = {key: value for key, (value, _) in self.settings.items()} | {"names": self.names}
        if not chosen:
            values["names"] = self.names | dict.fromkeys(self.open_names, BLANK)
            values |= dict.fromkeys(self.unenforced, BLANK)
        for key, (value, _) in self.choices.items() if chosen else ():
            values[key] = [*values.get(key, ()), *value] if key == "ignore" else value
        return values

    def ignore(self, name: str, why: str) -> None:
        names, comment = self.settings.get("ignore", ([], why))
        self.settings["ignore"] = [*names, name], comment

    def section(self) -> str:
        """The proposal, as TOML."""
        lines = ["[input]"]
        lines += [f"{key} = {as_toml(value)}  # {comment}" for key, (value, comment) in self.settings.items()]
        chosen = self.values(chosen=True)
        for key, (_, question) in self.choices.items():
            value = as_toml(chosen[key])
            line = f'{key} = "{BLANK}"  # {value}' if key in self.unenforced else f"# {key} = {value}"
            lines += [f"# CHOOSE: {escaped(' '.join(question.split()))}", line]
        if self.names:
            lines += ["", "[input.names]"]
        for ours, theirs in self.names.items():
            if ours in self.open_names:
                lines.append(f'{as_toml(ours)} = "{BLANK}"  # CHOOSE: {self.open_names[ours]}')
                continue
            usual = ORDER if isinstance(theirs, list) and "." in ours and not ours.endswith("leaked_bits") else ""
            remark = ", ".join(filter(None, ["guess", usual, escaped(self.remarks.get(ours, ""))]))
            lines.append(f"{as_toml(ours) if '.' in ours else ours} = {as_toml(theirs)}  # {remark}")
        return "\n".join(lines if len(lines) > 1 else [*lines, "# nothing is needed"])
