"""What is public is listed in tests/data/interface.txt and documented. A released line stays."""

import inspect
import re
from argparse import _SubParsersAction

from support import ROOT, public_objects

from hpcms import cli

LISTED = (ROOT / "tests" / "data" / "interface.txt").read_text().splitlines()


def lines_of(name, thing):
    yield name
    if isinstance(thing, type) and issubclass(thing, Exception):
        return
    if callable(thing):
        parameters = [p for p in inspect.signature(thing).parameters.values() if p.name != "self"]
        for place, parameter in enumerate(parameters, start=1):
            where = "*" if parameter.kind == parameter.KEYWORD_ONLY else place
            default = "" if parameter.default is parameter.empty else f" = {parameter.default!r}"
            yield f"{name} {where}: {parameter.name}{default}"


def flags_of(command, parser):
    for action in parser._actions:
        if isinstance(action, _SubParsersAction):
            for name, inner in action.choices.items():
                yield from flags_of(f"{command} {name}", inner)
        yield from (f"{command} {flag}" for flag in action.option_strings if flag != "-h")


def public_lines():
    for name, thing in public_objects():
        yield from lines_of(name, thing)
    for command in cli._COMMANDS:
        yield from flags_of(f"hpcms {command}", cli._parser(command)[0].subparser(command))


def test_the_interface_is_the_listed_one():
    assert set(public_lines()) == set(LISTED)


def code_by_section():
    """For each section of the manual, the words that it sets as code or has in its heading."""
    for page in (ROOT / "docs").glob("*.md"):
        for section in re.split(r"^(?=## )", page.read_text(), flags=re.MULTILINE):
            spans = re.findall(r"\A#[^\n]*|```.*?```|`[^`]+`", section, re.DOTALL)
            yield set(re.findall(r"[\w-]+", " ".join(spans)))


def undocumented(lines):
    """The lines whose last name is in no section together with its class or command."""
    sections, missing = list(code_by_section()), []
    for line in lines:
        words = re.findall(r"[\w-]+", line.partition(" = ")[0])
        owner = next(w for w in words if w not in ("hpcms", "bases", "manifolds", "samplets"))
        if not any({owner, words[-1]} <= section for section in sections):
            missing.append(line)
    return missing


def test_every_public_name_is_in_the_manual():
    assert not undocumented(line for line in LISTED if not line.endswith(" --help"))


def test_a_common_word_or_another_classs_argument_does_not_count_as_documented():
    invented = ["hpcms.FastSum.the", "hpcms.Factor *: denoise = None", "hpcms submit --tilt"]
    assert undocumented(invented) == invented
