"""The Python reference, from the docstrings."""

import inspect
import re
import textwrap
from collections.abc import Iterator

from tools.references.docstrings import MODULES, Documented, public_names
from tools.references.markdown import fenced, link, prose, table

_OPENING = """# Python reference

Every public name, with its arguments, its result, its errors and an example. `help()` prints the same. Each example
runs in an empty folder, after any example that it names. For a first tour, see [Python](python.md)."""


def paragraphs_of_page() -> Iterator[str]:
    # Functions come first and errors last, each kind in the order of the alphabet.
    names = sorted(public_names(), key=lambda pair: (pair[1].is_error, inspect.isclass(pair[1].value), pair[1].name))
    by_module = {module: [each for home, each in names if home == module] for module in MODULES}
    yield _OPENING
    index = ((f"`{module}`", ", ".join(link(each.name) for each in own)) for module, own in by_module.items())
    yield table(("Import from", "Names"), index)
    for module, own in by_module.items():
        yield f"## {module}"
        for each in own:
            yield f"### {each.name}"
            yield from _description(each)
            for member in each.members:
                yield f"#### {member.name}"
                yield from _description(member)


def _description(each: Documented) -> Iterator[str]:
    if not (each.is_error or each.is_data or isinstance(each.value, property)):
        yield fenced("text", _signature(each))
    yield from map(_filled, each.prose.strip().split("\n\n"))
    for heading, entries in (("Argument", each.items("Args")), ("Attribute", each.fields)):
        if entries:
            yield table(
                (heading, "Meaning"),
                ((re.sub(r"\w+", r"`\g<0>`", name), prose(text)) for name, text in entries.items()),
            )
    for section in ("Returns", "Yields"):
        if section in each.sections:
            yield _filled(each.sections[section], f"**{section}:** ")
    for error, when in each.items("Raises").items():
        yield _filled(when, f"**Raises `{error}`:** ")
    if example := each.sections.get("Example"):
        lead, prompt, code = example.partition(">>> ")
        if lead:
            yield re.sub(r"(?<=example of )`(\w+)`", lambda name: link(name[1]), prose(lead))
        yield fenced("pycon", prompt + code)


def _signature(each: Documented) -> str:
    """Without types, which the text gives in words."""

    def bare(parameter: inspect.Parameter) -> inspect.Parameter:
        plain = parameter.default is parameter.empty or isinstance(parameter.default, str | int | float | tuple | None)
        return parameter.replace(annotation=parameter.empty, default=parameter.default if plain else ...)

    text = each.name + str(inspect.Signature(list(map(bare, each.parameters)))).replace("Ellipsis", "...")
    return textwrap.fill(text, 110, subsequent_indent=" " * (len(each.name) + 1), break_on_hyphens=False)


def _filled(text: str, lead: str = "") -> str:
    return textwrap.fill(lead + prose(text), 120, break_on_hyphens=False, break_long_words=False)
