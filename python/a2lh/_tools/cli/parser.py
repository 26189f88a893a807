"""The commands and their flags."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from a2lh._base.for_tools import __version__
from a2lh._tools.cli.output import printable

_FORMS = ("packed", "bits", "signs", "bytes", "bytes-big", "hex", "decimal")
_SPLITS = ("train", "query", "database", "all")
_DATA = "data files or folders; NAME=FILE names what a file holds"

_FUNCTIONS = {"create": "build"}  # It is a build without a table.


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(
            allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options
        )

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)} (see {self.prog} --help)\n")


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a whole number of at least 1, not {text!r}")
    return int(text)


def _epilog_of(*examples: str) -> str:
    return "example:\n" + "\n".join(f"  a2lh {example}" for example in examples)


def command(commands: Any, name: str, run: str, summary: str, *examples: str) -> Parser:
    epilog = _epilog_of(*examples)
    parser = commands.add_parser(name, help=summary, description=summary, epilog=epilog)
    parser.set_defaults(run=run)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    return parser


def _add_reading(parser: Parser, features: bool = True) -> None:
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


def _add_output(parser: Parser, what: str, required: bool = True) -> None:
    parser.add_argument("-o", "--output", type=Path, required=required, metavar="PATH", help=what)


def _method(parser: Parser) -> None:
    add = parser.add_argument_group("the method").add_argument
    add(
        "--content",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="from 0 to 1: how much the codes follow the features and not the labels; "
        "use 0.5 for search, or 1 without labels (default: 0)",
    )
    add(
        "--anchors",
        type=positive,
        default=2500,
        metavar="N",
        help="the number of RBF features (default: 2500)",
    )
    add("--no-refine", action="store_true", help="stop after the paper's two steps")
    add("--paper", action="store_true", help="run the method as it was published")
    add(
        "--variant",
        choices=("K", "M", "B"),
        help="an ablation: no kernel, no label embedding, or relaxed codes",
    )
    add(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="set any parameter of A2LH"
    )
    _threads(parser)


def _threads(parser: Parser) -> None:
    parser.add_argument(
        "--threads",
        type=positive,
        metavar="N",
        help="the most threads to use (default: one per core)",
    )


def _encoding(parser: Parser, split: str) -> None:
    add = parser.add_argument
    add("--modality", nargs="+", metavar="NAME", help="encode from these (default: all, fused)")
    add("--split", choices=_SPLITS, help=f"the rows to use (default: {split})")
    add("--use-labels", action="store_true", help="give labelled items the code of their labels")
    add("--form", choices=_FORMS, help="how a file stores codes; bytes is Faiss's layout")
    _threads(parser)
    _add_reading(parser)


def build_parser() -> argparse.ArgumentParser:
    parser = Parser(
        prog="a2lh",
        description="Learn binary codes from tables or feature matrices, and search them fast.",
        epilog=_epilog_of(
            "demo",
            "collection build tickets.csv -o tickets --text text --labels category",
            "duplicates hashes.csv --radius 4",
            "evaluate wikiData.mat --bits 16 64",
        ),
    )
    parser.add_argument("--version", action="version", version=f"a2lh {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    command(commands, "demo", "demo:run", "fit and search handwritten digits", "demo")
    for add_command in (
        _fit,
        _update,
        _encode,
        _export,
        _index,
        _search,
        _duplicates,
        _evaluate,
        _info,
        _add_collection,
        _add_photos,
    ):
        add_command(commands)
    return parser


def _fit(commands: Any) -> None:
    parser = command(
        commands,
        "fit",
        "models:fit",
        "learn a model from labelled data",
        "fit wikiData.mat --bits 64 -o model.a2lh",
        "fit image=gist.npy text=tags.npz labels.csv -o model.a2lh",
    )
    parser.add_argument("data", nargs="+", help=_DATA)
    _add_output(parser, "the model file")
    parser.add_argument("--bits", type=positive, default=64, help="the code length (default: 64)")
    parser.add_argument("--seed", type=int, default=0, help="the random seed (default: 0)")
    parser.add_argument("--split", choices=_SPLITS, help="the rows to use (default: train, or all)")
    _method(parser)
    _add_reading(parser)


def _update(commands: Any) -> None:
    parser = command(
        commands,
        "update",
        "models:update",
        "teach a model further items and classes; its earlier codes stay valid",
        "update model.a2lh new_items.csv",
    )
    parser.add_argument("model", type=Path, help="the model file")
    parser.add_argument("data", nargs="+", help=_DATA)
    _add_output(parser, "where to write the model (default: replace MODEL)", required=False)
    parser.add_argument("--modality", nargs="+", metavar="NAME", help="learn from only these")
    parser.add_argument("--split", choices=_SPLITS, help="the rows to use (default: train, or all)")
    _threads(parser)
    _add_reading(parser)


def _encode(commands: Any) -> None:
    parser = command(
        commands,
        "encode",
        "models:encode",
        "turn features into codes",
        "encode model.a2lh wikiData.mat --modality T --split query -o queries.npy",
    )
    parser.add_argument("model", type=Path, help="the model or encoder file")
    parser.add_argument("data", nargs="*", help=f"{_DATA}; without any, the training items' codes")
    _add_output(parser, "the codes: .npy (packed), .mat (signs) or .csv (bits)")
    _encoding(parser, "all")


def _export(commands: Any) -> None:
    parser = command(
        commands,
        "export",
        "models:export",
        "write a model's encoder for a program in another language",
        "export model.a2lh --onnx text.onnx --modality T",
    )
    add = parser.add_argument
    add("model", type=Path, help="the model or encoder file")
    add(
        "--onnx",
        type=Path,
        required=True,
        metavar="PATH",
        help="the .onnx file to write or replace",
    )
    add("--modality", metavar="NAME", help="what it encodes, if the model has several")


def _index(commands: Any) -> None:
    parser = command(
        commands,
        "index",
        "indexes:build_or_change",
        "build an index of codes, or change one",
        "index model.a2lh -o index.a2lh                  # the training items",
        "index model.a2lh new.npy -o index.a2lh          # items to encode",
        "index codes.mat:B --bits 64 -o index.a2lh       # any tool's codes",
        "index new_hashes.csv --add-to index.a2lh        # add or replace, in place",
        "index index.a2lh --remove old.jpg --partitions  # change it in place",
        "index products --optimize                       # an index in a folder",
    )
    add = parser.add_argument
    add("source", help="a model, an index, or a file of codes or hashes; - is standard input")
    add("data", nargs="*", help="data files for the model to encode")
    _add_output(parser, "the index file (default: the index that is changed)", required=False)
    add("--bits", type=positive, help="the length of packed codes")
    add("--ids", metavar="FILE", help="an integer id for each item")
    add(
        "--add-to",
        type=Path,
        metavar="INDEX",
        help="start from this index's items; a name that comes again replaces its old items",
    )
    add(
        "--remove",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="first remove the items with these names; an item without a name goes by its id",
    )
    add(
        "--optimize",
        action="store_true",
        help="drop removed items, and bring the tables and partitions up to date",
    )
    add("--tables", action="store_true", help="build hash tables, for faster exact searches")
    add("--partitions", action="store_true", help="build partitions, for search --recall")
    add("--queries", metavar="FILE", help="codes of real queries, to measure the recall on")
    _encoding(parser, "database, or train, or all")


def _search(commands: Any) -> None:
    parser = command(
        commands,
        "search",
        "indexes:search",
        "find the nearest items of each query",
        "search index.a2lh queries.npy -k 10 --recall 0.95",
        "search index.a2lh c3a1e0f09b5d2e47 --radius 4",
        "search index.a2lh wikiData.mat --model model.a2lh --modality T -o hits.csv",
    )
    parser.add_argument("index", type=Path, help="the index's file or folder")
    parser.add_argument(
        "data",
        nargs="+",
        metavar="queries",
        help="hashes, or a file of codes or hashes (- is standard input); with --model, data files",
    )
    parser.add_argument("--model", type=Path, help="encode the queries with this model")
    reach = parser.add_mutually_exclusive_group()
    reach.add_argument(
        "-k", type=positive, default=10, help="the number of hits per query (default: 10)"
    )
    reach.add_argument("--radius", type=int, help="find every item within this distance")
    parser.add_argument(
        "--recall",
        type=float,
        metavar="SHARE",
        help="the share of the true k nearest to find; below 1 it is faster, "
        "if the index has partitions (default: exact)",
    )
    parser.add_argument("--weighted", action="store_true", help="rank by the queries' real values")
    _add_output(parser, "write the hits to .csv, .npy or .mat", required=False)
    _encoding(parser, "query, or all")


def _duplicates(commands: Any) -> None:
    parser = command(
        commands,
        "duplicates",
        "indexes:duplicates",
        "find all pairs or groups of items whose codes are near each other",
        "duplicates hashes.csv --radius 4",
        "duplicates hashes.csv:phash --form hex --radius 4 --groups -o groups.csv",
    )
    add = parser.add_argument
    add(
        "source",
        metavar="FILE",
        help="an index, or a file of codes or hashes, with or without names; - is standard input",
    )
    add("--radius", type=int, required=True, help="the greatest Hamming distance within a pair")
    add("--groups", action="store_true", help="list the connected groups, and not the pairs")
    add("--form", choices=_FORMS, help="how the file stores its codes, if that is not evident")
    add("--bits", type=positive, help="the length of the codes, if that is not evident")
    _add_output(parser, "write the result to .csv, .npy or .mat", required=False)
    _threads(parser)
    _add_reading(parser)


def _evaluate(commands: Any) -> None:
    parser = command(
        commands,
        "evaluate",
        "evaluate:run",
        "measure the mAP of the method, and of other methods' codes",
        "evaluate wikiData.mat --bits 16 32 64 128 --seeds 3 --report report.html",
        "evaluate wikiData.mat --compare DLFH I:T out.mat:BxTest out.mat:ByTrain",
        "evaluate wikiData.mat --query-codes out.mat:BxTest --database-codes out.mat:ByTrain",
    )
    add = parser.add_argument
    add("data", nargs="*", help=_DATA)
    add(
        "--bits",
        nargs="+",
        type=positive,
        help="code lengths (default: those of --compare, or 16 32 64 128)",
    )
    add("--seeds", type=positive, default=3, metavar="N", help="use seeds 0 to N-1 (default: 3)")
    add(
        "--protocol",
        nargs="+",
        choices=("learned", "encoded", "unseen", "new-classes", "all"),
        help="what to search; all means the first three "
        "(default: learned, and encoded too if the data has a database of its own)",
    )
    add(
        "--no-baselines",
        action="store_true",
        help="do not score a classifier as well, nor ITQ where the codes are not learned",
    )
    add(
        "--at",
        nargs="+",
        type=positive,
        default=[100],
        metavar="N",
        help="also score the first N hits",
    )
    add(
        "--train-size",
        type=positive,
        metavar="N",
        help="the number of training items in the unseen protocol",
    )
    add(
        "--ties",
        choices=("average", "database"),
        default="average",
        help="the mean over all orders of ties (default), or the database's order",
    )
    add("--report", type=Path, metavar="HTML", help="write a page with tables and plots")
    _add_output(parser, "write the table to .csv, .npy or .mat", required=False)
    add(
        "--compare",
        nargs=4,
        action="append",
        default=[],
        metavar=("METHOD", "DIRECTION", "QUERIES", "DATABASE"),
        help="put another method's codes beside ours; DIRECTION names the two modalities, as I:T, "
        "or I:T:encoded if several protocols run; the codes are FILE[:VARIABLE]; may be repeated",
    )
    add("--form", choices=_FORMS, help="how the files store codes")
    add = parser.add_argument_group("scoring codes alone, without a fit").add_argument
    for part in ("query", "database"):
        add(f"--{part}-codes", metavar="FILE[:VARIABLE]", help=f"the {part} codes")
        add(
            f"--{part}-labels",
            metavar="FILE[:VARIABLE]",
            help="their labels (default: from the data)",
        )
    _method(parser)
    _add_reading(parser)


def _info(commands: Any) -> None:
    parser = command(
        commands,
        "info",
        "info:run",
        "describe data, a model, an index or a collection",
        "info wikiData.mat",
        "info model.a2lh",
    )
    parser.add_argument("data", nargs="+", metavar="path", help=_DATA)
    _add_reading(parser)


def _add_collection(commands: Any) -> None:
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
        _add_reading(parser, features=False)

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
    _add_output(export, "a .parquet or .csv file")


def _add_photos(commands: Any) -> None:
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
    _add_reading(build, features=False)

    search = command(actions, "search", "photos:search", "find photos", *examples[1:3])
    search.add_argument("collection", type=Path, help="the collection's folder")
    search.add_argument("--text", help="words to look for")
    search.add_argument("--image", type=Path, help="a photo to find the like of")
    _add_hits(search)

    add = command(actions, "add", "photos:add", "add photos, without a refit", examples[3])
    add.add_argument("collection", type=Path, help="the collection's folder")
    add.add_argument("source", type=Path, help="a table, or a folder of photos")
    _add_reading(add, features=False)


def _group(commands: Any, name: str, summary: str, examples: tuple[str, ...]) -> Any:
    group = commands.add_parser(
        name, help=summary, description=summary, epilog=_epilog_of(*examples)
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
    _add_output(parser, "the collection's folder")
    add = parser.add_argument
    add("--image-model", metavar="NAME", help="a Hugging Face id or a local folder")
    add("--text-model", metavar="NAME", help="a Hugging Face id or folder (default: tfidf)")
    add("--bits", type=positive, default=n_bits, help=f"the code length (default: {n_bits})")
    add("--seed", type=int, default=0, help="the random seed (default: 0)")
    add("--overwrite", action="store_true", help="replace an existing collection")


def _add_hits(parser: Parser) -> None:
    parser.add_argument("-k", type=positive, default=10, help="the number of hits (default: 10)")
    parser.add_argument("--html", type=Path, metavar="PATH", help="also write the hits as a page")
