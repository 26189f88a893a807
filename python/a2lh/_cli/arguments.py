"""The parser class, and the flags that several commands share."""

import argparse
from pathlib import Path
from typing import Any, NoReturn


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options
        )

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Before Python 3.13, argparse misses an optional positional that follows a flag."""
        found, rest = super().parse_known_args(args, namespace)
        while "words" in found and rest and not rest[0].startswith("-"):
            found.words = [*found.words, rest.pop(0)]
        return found, rest

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text!r}")
    return int(text)


def epilog_of(*examples: str) -> str:
    return "example:\n" + "\n".join(f"  a2lh {example}" for example in examples)


def command(commands: Any, name: str, run: str, summary: str, *examples: str) -> Parser:
    epilog = epilog_of(*examples)
    parser = commands.add_parser(name, help=summary, description=summary, epilog=epilog)
    parser.set_defaults(run=run)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    return parser


def add_reading(parser: Parser, features: bool = True) -> None:
    add = parser.add_argument_group(
        "reading files; needed only where they are ambiguous"
    ).add_argument
    if features:
        add("--features", nargs="+", metavar="NAME", help="the variables that are modalities")
        add(
            "--labels",
            metavar="NAME",
            help="the variable or column with the labels; or several columns, as a,b,c or 5-7",
        )
        add("--items", choices=("rows", "columns"), help="what the items of a matrix are")
        add("--id-column", metavar="NAME", help="the column to join tables on, by name or number")
        add(
            "--no-id-column",
            dest="id_column",
            action="store_false",
            default=None,
            help="treat every column as data, and number the items by row",
        )
        add(
            "--header",
            action=argparse.BooleanOptionalAction,
            help="whether tables have a header row",
        )
        add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    add("--encoding", help="the encoding of text files, if not Unicode or Windows-1252")


def add_output(parser: Parser, what: str, required: bool = True) -> None:
    parser.add_argument("-o", "--output", type=Path, required=required, metavar="PATH", help=what)
