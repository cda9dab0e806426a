"""argparse, with room for PETSc's options and with the types of our own."""

import argparse
import csv
import os
import re
from collections.abc import Callable
from math import isfinite
from typing import Any, NoReturn

_PETSC_OPTION = re.compile(r"-([a-zA-Z][a-zA-Z0-9]*(_[a-zA-Z0-9]+)+|info)")
_FLAG = re.compile(r"--?[a-zA-Z]")

Type = Callable[[str], Any]


class UsageError(ValueError):
    """The command line is wrong."""


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a similar option is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")

    def add_commands(self) -> Any:
        self._commands = self.add_subparsers(metavar="COMMAND", required=True)
        return self._commands

    def subparser(self, name: str | None) -> "Parser":
        return self._commands.choices[name] if name else self

    def takes_value(self, word: str) -> bool:
        action = self._option_string_actions.get(word)
        return action is not None and action.nargs is None


def split_petsc_options(words: list[str], parser: Parser) -> tuple[list[str], list[str]]:
    """Our words, and PETSc's: those like -ksp_type, with their values."""
    ours, theirs, rest = [], [], words[::-1]
    while rest and rest[-1] != "--":
        word = rest.pop()
        has_value = bool(rest) and not _FLAG.match(rest[-1])
        if parser.takes_value(word) and has_value:
            ours.append(f"{word}={rest.pop()}")  # or argparse would stumble over -120/-110
        elif _PETSC_OPTION.fullmatch(word):
            theirs.append(word)
            # In "-ksp_monitor data.csv", the file is ours.
            if has_value and ("file" in word or not os.path.isfile(rest[-1])):
                theirs.append(rest.pop())
        else:
            ours.append(word)
    return ours + rest[::-1], theirs


def number(what: str, is_valid: Callable[[float], bool], kind: type = float) -> Type:
    def parse(text: str) -> Any:
        try:
            value = kind(text)
            if isfinite(value) and is_valid(value):
                return value
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {what}")

    return parse


def list_of(item: Type, separators: str = ",") -> Callable[[str], list[Any]]:
    return lambda text: [item(part) for part in re.split(f"[{separators}]", text)]


def auto_or(other: Type) -> Type:
    return lambda text: "auto" if text == "auto" else other(text)


def names(text: str) -> list[str]:
    """Separated by commas, and quoted if they hold one."""
    found = next(csv.reader([text], skipinitialspace=True), [])
    if not (found and all(found)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of columns")
    return found


finite = number("a number", lambda value: True)
positive = number("a positive number", lambda value: value > 0)
not_negative = number("a number from 0 up", lambda value: value >= 0)
fraction = number("a number between 0 and 1", lambda value: 0 < value < 1)
count = number("a whole number from 1 up", lambda value: value >= 1, int)
whole = number("a whole number from 0 up", lambda value: value >= 0, int)
