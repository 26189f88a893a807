"""The flags of `a2lh collection` and `a2lh photos`."""

from pathlib import Path
from typing import Any

from a2lh._cli.arguments import Parser, add_output, add_reading, command, epilog_of, positive

_FUNCTIONS = {"create": "build"}  # It is a build without a table.


def add_collection(commands: Any) -> None:
    examples = (
        "collection build tickets.csv -o tickets --text text --labels category",
        "collection create -o notes --text text",
        'collection search tickets "my card is lost" --where category=card_arrival',
        "collection select tickets --where category!=card_arrival",
        "collection add tickets new.csv --learn",
        "collection update tickets prices.csv",
        "collection remove tickets 17 18",
        "collection rebuild tickets",
        "collection duplicates tickets --html duplicates.html",
        "collection export tickets -o codes.parquet",
    )
    actions = _group(commands, "collection", "search a table of text, photos or vectors", examples)
    summaries = {
        "build": "learn a collection from a table",
        "create": "start an empty collection, which learns as it grows",
        "search": "find the records that suit a query",
        "select": "list the ids of the records that meet some conditions",
        "add": "add records, or replace those with the same ids",
        "update": "change only the given columns of stored records",
        "remove": "delete records",
        "rebuild": "learn again from the stored records, which changes every code",
        "duplicates": "list the groups of records that are nearly the same",
        "export": "write the ids and codes for another database",
    }
    parsers = [
        command(actions, name, f"collection:{_FUNCTIONS.get(name, name)}", summary, example)
        for (name, summary), example in zip(summaries.items(), examples, strict=True)
    ]
    build, create, search, select, add, update, remove, _, duplicates, export = parsers
    for parser in parsers[2:]:
        parser.add_argument("collection", type=Path, help="the collection's folder")
    for parser in (build, add, update):
        parser.add_argument(
            "table",
            type=Path,
            help="a CSV, Parquet, JSON Lines or Excel file, or a folder of photos",
        )
        parser.add_argument(
            "--image-root", type=Path, metavar="FOLDER", help="where the paths of photos start"
        )
        parser.add_argument(
            "--type",
            action="append",
            default=[],
            metavar="COLUMN=TYPE",
            help="settle a doubt about a column: text, day-first, month-first, year-first, "
            "decimal-point or decimal-comma; may be repeated",
        )
        add_reading(parser, features=False)

    for parser in (build, create):
        _add_roles(parser)
        _add_models(parser, n_bits=128)

    flag = search.add_argument
    flag("words", nargs="*", default=[], help="the text to look for")
    flag("--text", help="the same, as a flag")
    flag("--image", type=Path, help="a photo to find the like of")
    flag("--vector", help="a .npy file, or numbers written as --vector=-1,0,2")
    flag("--similar", metavar="ID", help="find the like of this record")
    for parser in (search, select):
        parser.add_argument(
            "--where",
            action="append",
            default=[],
            metavar="CONDITION",
            help="such as gender=Men, 'colour!=Red|Blue' or 'year>=2012'; may be repeated",
        )
    _add_hits(search)

    add.add_argument("--learn", action="store_true", help="also learn the records and new labels")
    remove.add_argument("ids", nargs="+", help="the ids of the records")
    duplicates.add_argument(
        "--threshold",
        type=float,
        default=0.95,
        help="the least cosine between two records' features; 1 finds only copies (default: 0.95)",
    )
    form = duplicates.add_mutually_exclusive_group().add_argument
    form("--pairs", action="store_true", help="list the pairs with their similarities")
    form("--html", type=Path, metavar="PATH", help="also write the groups as a page, for review")
    add_output(export, "a .parquet or .csv file")


def add_photos(commands: Any) -> None:
    examples = (
        "photos build photos.csv -o collection",
        'photos search collection --text "dog puppy" -k 10',
        "photos search collection --image query.jpg --html hits.html",
        "photos add collection more.csv",
    )
    actions = _group(commands, "photos", "search real photos by text or by example", examples)

    build = command(
        actions, "build", "photos:build", "learn a collection from a table", examples[0]
    )
    build.add_argument("table", type=Path, help="a table with the columns image, text and labels")
    _add_models(build, n_bits=64)
    add_reading(build, features=False)

    search = command(actions, "search", "photos:search", "find photos", *examples[1:3])
    search.add_argument("collection", type=Path, help="the collection's folder")
    search.add_argument("--text", help="words to look for")
    search.add_argument("--image", type=Path, help="a photo to find the like of")
    _add_hits(search)

    add = command(actions, "add", "photos:add", "add photos, without a refit", examples[3])
    add.add_argument("collection", type=Path, help="the collection's folder")
    add.add_argument("source", type=Path, help="a table, or a folder of photos")
    add_reading(add, features=False)


def _group(commands: Any, name: str, summary: str, examples: tuple[str, ...]) -> Any:
    group = commands.add_parser(
        name, help=summary, description=summary, epilog=epilog_of(*examples)
    )
    return group.add_subparsers(title="commands", metavar="COMMAND", required=True)


def _add_roles(parser: Parser) -> None:
    columns = parser.add_argument_group("the table's columns").add_argument
    columns("--id", metavar="COLUMN", help="the ids (default: a column id, or the row numbers)")
    columns("--text", nargs="+", metavar="COLUMN", help="the text to search by")
    columns("--image", metavar="COLUMN", help="the paths of photos")
    columns("--vectors", nargs="+", metavar="COLUMN", help="the vectors, or each of their numbers")
    columns("--labels", nargs="+", metavar="COLUMN", help="the classes, if there are any")


def _add_models(parser: Parser, n_bits: int) -> None:
    add_output(parser, "the collection's folder")
    add = parser.add_argument
    add("--image-model", metavar="NAME", help="a Hugging Face id or a local folder")
    add("--text-model", metavar="NAME", help="a Hugging Face id or folder (default: tfidf)")
    add("--bits", type=positive, default=n_bits, help=f"the code length (default: {n_bits})")
    add("--seed", type=int, default=0, help="the random seed (default: 0)")
    add("--overwrite", action="store_true", help="replace an existing collection")


def _add_hits(parser: Parser) -> None:
    parser.add_argument("-k", type=positive, default=10, help="the number of hits (default: 10)")
    parser.add_argument("--html", type=Path, metavar="PATH", help="also write the hits as a page")
