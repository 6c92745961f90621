"""The generated references are current, and every public name and option is documented."""

import doctest
import inspect

import pytest

from qkdpost.cli.help import paragraphs, parameter_rows
from tests.support import ROOT
from tools.references import COMMAND, pages
from tools.references.commands import commands
from tools.references.docstrings import Documented, public_names

NAMES = {each.name: each for _, each in public_names()}


def faults_of(each, *, member=False):
    """What a docstring lacks. A method need not raise anything or have an example of its own."""
    faults = [] if each.prose.strip() else ["a summary"]
    documented = [name for names in each.items("Args") for name in names.split(", ")]
    real = [parameter.name for parameter in each.parameters]
    if not each.is_data and sorted(documented) != sorted(real):
        faults.append(f"Args for {real}, and has them for {documented}")
    faults += [f"a description of {name}" for name, text in each.fields.items() if not text]
    gives = inspect.isroutine(each.value) and inspect.signature(each.value).return_annotation is not None
    if gives and not each.sections.keys() & {"Returns", "Yields"}:
        faults.append("Returns or Yields")
    if not (member or each.is_data or each.is_error):
        faults += (
            []
            if each.items("Raises") or "raises nothing" in " ".join((each.value.__doc__ or "").lower().split())
            else ["Raises"]
        )
    if not member and ">>> " not in each.sections.get("Example", ""):
        faults.append("an Example")
    return [f"{each.name} needs {fault}" for fault in faults]


def run_example(each, names):
    """Returns doctest's account of whatever failed."""
    earlier = run_example(NAMES[each.follows], names) if each.follows else ""
    example = doctest.DocTestParser().get_doctest(each.sections.get("Example", ""), {}, each.name, None, None)
    example.globs, account = names, []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    runner.run(example, out=account.append, clear_globs=False)
    return earlier + "".join(account)


def test_the_references_are_current():
    stale = [name for name, text in pages().items() if (ROOT / "docs" / name).read_text("utf-8") != text]
    assert not stale, f"The source has changed. Regenerate {' and '.join(stale)} with: {COMMAND}"


@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_documents_its_arguments_result_and_errors(name):
    members = [fault for member in NAMES[name].members for fault in faults_of(member, member=True)]
    assert faults_of(NAMES[name]) + members == []


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_a_public_name_s_examples_run(name, tmp_path, monkeypatch):
    for number, each in enumerate([NAMES[name], *NAMES[name].members]):
        (folder := tmp_path / str(number)).mkdir()
        monkeypatch.chdir(folder)
        account = run_example(each, {})
        assert not account, account


def test_a_poor_docstring_is_found_out():
    def halve(number, rounded=False) -> float:
        """Half.

        Args:
            value: An old name.

        Example:
            >>> 5 / 2
            2
        """

    each = Documented("halve", halve)
    assert faults_of(each) == [
        "halve needs Args for ['number', 'rounded'], and has them for ['value']",
        "halve needs Returns or Yields",
        "halve needs Raises",
    ]
    assert "2.5" in run_example(each, {})


def test_every_command_and_option_has_help():
    for _, name, command in commands():
        assert paragraphs(command)[0], name
        for given, text in parameter_rows(command, "argument") + parameter_rows(command, "option"):
            assert text, f"{name} {given}"
            assert not text.startswith(("Default:", "Required.")), f"{name} {given}"
