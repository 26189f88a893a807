"""What the names of variables, files and columns usually mean."""

import functools
import re
from collections.abc import Collection


def _set_of(text: str) -> frozenset[str]:
    return frozenset(text.split())


_SPLIT_WORDS = {
    "train": ("training", "train", "trn", "tr"),
    "query": ("queries", "query", "testing", "test", "tst", "te"),
    "database": ("database", "retrieval", "gallery", "db", "re"),
    "validation": ("validation", "valid", "val"),
    "all": ("all",),
}
SPLIT_OF = {word: split for split, words in _SPLIT_WORDS.items() for word in words}
_LABEL_WORDS = _set_of(
    "l lab labs lbl label labels gt gnd truth truelabel truelabels groundtruth target targets "
    "class classes category categories"
)
_MODALITY_WORDS = _set_of(
    "i t x im img image images txt text texts tag tags audio video view fea feat feature "
    "features data embedding embeddings"
)
_ID_WORDS = _set_of(
    "id ids uid uuid guid idx index indexes indices ind inds key sku upc ean gtin isbn asin"
)
_ITEM_NAMES = _set_of("name filename file path url row item sample no nr imageid itemid")
_BY_PRODUCT_WORDS = _set_of("mask masks missing fold folds perm sim similarity hash code codes")
_VERSION_WORDS = _set_of("version versions ver firmware")
_AMOUNT_WORDS = _set_of("price prices cost costs amount total fee salary revenue msrp balance")
_WORD = re.compile(r"[A-Z](?=[A-Z][a-z])|[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+|\d+")


@functools.lru_cache(maxsize=1024)
def words(name: str) -> list[str]:
    """``XDatabase`` is x and database; ``image_id`` is image and id."""
    return [word.casefold() for word in _WORD.findall(name)]


def names_labels(name: str) -> bool:
    parts = [word for word in words(name) if not word.isdigit()]
    if parts == ["l"]:
        return not name[-1].isdigit() or name.endswith("}")
    return bool(parts) and (
        parts[-1] in _LABEL_WORDS - {"l"}
        or (
            parts[0] in _LABEL_WORDS - {"l"}
            and parts[-1] in (*_ID_WORDS, "matrix", "name", "onehot")
        )
    )


def names_y(name: str) -> bool:
    return [word for word in words(name) if not word.isdigit()] == ["y"]


def names_classes(name: str) -> bool:
    parts = words(name)
    return "".join(parts) in ("classes", "categories") or (
        "".join(parts).endswith("names") and "".join(parts)[:-5] in _LABEL_WORDS
    )


def names_modality(name: str) -> bool:
    return not _MODALITY_WORDS.isdisjoint(words(name))


def names_by_product(name: str) -> bool:
    """Such as masks, folds, saved codes and similarities: one row per item, but no modality."""
    return not _BY_PRODUCT_WORDS.isdisjoint(words(name))


def names_ids(name: str) -> bool:
    parts = words(name)
    if not parts or names_labels(name):
        return False
    return parts[-1] in _ID_WORDS or "".join(parts) in _ITEM_NAMES or parts[:-1] == ["id"]


def names_versions(name: str) -> bool:
    """Such as 3.10, which look like numbers but are not ordered as numbers are."""
    return not _VERSION_WORDS.isdisjoint(words(name)[-1:])


def names_amounts(name: str) -> bool:
    return not _AMOUNT_WORDS.isdisjoint(words(name))


def take_split(name: str, others: Collection[str] = ()) -> tuple[str, str]:
    """Separate ``I_tr`` into I and train. A name without a split belongs to "all".

    A split that is glued on, as in ``trainlabel``, counts only if another name has the same stem
    with a different one: ``contest`` is no test set.
    """
    parts = words(name)
    if parts[:1] in (["q"], ["r"]) and parts[1:2] and parts[-1] in _ID_WORDS:
        return name[1:].lstrip("_"), "query" if parts[0] == "q" else "database"
    for match in reversed(list(_WORD.finditer(name))):
        split = SPLIT_OF.get(match[0].casefold())
        if split:
            before = name[: match.start()].rstrip("_-. ")
            after = name[match.end() :].lstrip("_-. ")
            joint = "_" if before and after and after[0] != "{" else ""
            return before + joint + after, split
    glued = _take_glued(name)
    if glued:
        siblings = filter(None, map(_take_glued, others))
        paired = any(stem == glued[0] and split != glued[1] for stem, split in siblings)
        if paired or glued[0].casefold() in ("label", "labels"):
            return glued
    return name, "all"


def _take_glued(name: str) -> tuple[str, str] | None:
    for word, split in SPLIT_OF.items():
        if name.lower().endswith(word):
            return name[: -len(word)], split
        if name.lower().startswith(word):
            return name[len(word) :], split
    return None
