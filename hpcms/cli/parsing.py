"""An argument parser that sets PETSc's options aside, and converters for option values."""

import argparse
import csv
import os
import re
from collections.abc import Callable
from math import isfinite
from typing import Any, NoReturn

_PETSC_OPTION = re.compile(r"-([a-zA-Z][a-zA-Z0-9]*(_[a-zA-Z0-9]+)+|info)")
_FLAG = re.compile(r"--?(?!inf\b)[a-zA-Z]")

Converter = Callable[[str], Any]


class UsageError(ValueError):
    """The command line is wrong."""


class CommandParser(argparse.ArgumentParser):
    """A parser that raises `UsageError` instead of exiting, so that one rank reports it."""

    def __init__(self, **settings: Any) -> None:
        # An abbreviation that works today would break when a similar option is added.
        super().__init__(allow_abbrev=False, **settings)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")

    def add_commands(self) -> Any:
        self._commands = self.add_subparsers(metavar="COMMAND", required=True)
        return self._commands

    def subparser(self, name: str | None) -> "CommandParser":
        return self._commands.choices[name] if name else self

    def takes_value(self, word: str) -> bool:
        action = self._option_string_actions.get(word)
        return action is not None and action.nargs is None


def split_petsc_options(words: list[str], parser: CommandParser) -> tuple[list[str], list[str]]:
    """Split the words into those for hpcms, and PETSc's options like -ksp_type with values."""
    ours, theirs, rest = [], [], words[::-1]
    while rest and rest[-1] != "--":
        word = rest.pop()
        has_value = bool(rest) and not _FLAG.match(rest[-1])
        if parser.takes_value(word) and has_value:
            ours.append(f"{word}={rest.pop()}")  # argparse would take -120/-110 for a flag
        elif _PETSC_OPTION.fullmatch(word):
            theirs.append(word)
            # In "-ksp_monitor data.csv", the file is ours.
            if has_value and ("file" in word or not os.path.isfile(rest[-1])):
                theirs.append(rest.pop())
        else:
            ours.append(word)
    return ours + rest[::-1], theirs


def number(what: str, is_valid: Callable[[float], bool], kind: type = float) -> Converter:
    def parse(text: str) -> Any:
        try:
            value = kind(text)
            if isfinite(value) and is_valid(value):
                return value
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {what}")

    return parse


def list_of(item: Converter, separators: str = ",") -> Callable[[str], list[Any]]:
    return lambda text: [item(part) for part in re.split(f"[{separators}]", text)]


def keyword_or(keywords: list[str], other: Converter) -> Converter:
    return lambda text: text if text in keywords else other(text)


def names(text: str) -> list[str]:
    """Split a list of column names at commas. A name that holds a comma is quoted as in CSV."""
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
