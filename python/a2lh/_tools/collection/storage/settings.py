"""What a build fixes: the roles of the columns, the extractors, and the layout of the vectors."""

from dataclasses import asdict, dataclass
from typing import Any

from a2lh._base.for_tools import Contents, check_integer, check_real
from a2lh._data.for_tools import check_n_bits
from a2lh._tools.collection.columns.entries import Roles
from a2lh._tools.collection.storage.vectors import Layout, Omitted, Part, Whole
from a2lh._tools.extractors.images import Preprocessing
from a2lh._tools.extractors.text import check_text_spec
from a2lh._tools.extractors.tfidf import TFIDF

KIND = "collection settings"
Spec = dict[str, Any]  # An extractor's record of itself.


@dataclass(frozen=True)
class Recipe:
    """How the model is learned, at the build and at each rebuild."""

    n_bits: int
    content: float
    sample_size: int
    random_state: int | None
    grows: bool = False  # The collection started empty, and so rebuilds by itself.

    @classmethod
    def checked(
        cls, n_bits: Any, content: Any, sample_size: Any, random_state: Any, grows: Any = False
    ) -> "Recipe":
        return cls(
            check_n_bits(n_bits),
            check_real("content", content),
            check_integer("sample_size", sample_size, 8),
            None if random_state is None else check_integer("random_state", random_state, 0),
            bool(grows),
        )


@dataclass(frozen=True)
class Settings:
    roles: Roles
    recipe: Recipe
    text: Spec | None
    image: Spec | None
    skip_unreadable: bool
    layout: Layout
    n_learned: int = 0  # The records that there were when the model was fitted; 0 without a model.
    shortlist: int = 0  # The codes that held the ten nearest vectors then, if that was measured.
    has_word_index: bool = False  # A build makes it last, and the earlier formats have none.

    @property
    def has_tfidf(self) -> bool:
        return self.text is not None and self.text["name"] == TFIDF

    @property
    def vector_width(self) -> int | None:
        part = self.layout.parts.get("vector")
        return None if part is None else getattr(part, "width", part.size)

    def to_contents(self) -> Contents:
        layout = self.layout
        meta = {
            "roles": asdict(self.roles),
            "recipe": asdict(self.recipe),
            "text": self.text,
            "image": self.image,
            "skip_unreadable": self.skip_unreadable,
            "parts": {name: part.size for name, part in layout.parts.items()},
            "has_labels": layout.has_labels,
            "n_learned": self.n_learned,
            "shortlist": self.shortlist,
            "has_word_index": self.has_word_index,
        }
        return Contents(KIND, meta, {})

    @classmethod
    def from_contents(cls, contents: Contents) -> "Settings":
        meta = contents.meta
        recipe = Recipe.checked(**meta["recipe"])
        text = check_text_spec(meta["text"])
        parts: dict[str, Part] = {}
        for name, size in meta["parts"].items():
            is_sparse = name == "text" and text["name"] == TFIDF
            size = 0 if is_sparse else check_integer("the size of a part", size, 1, 2**24)
            parts[name] = Omitted() if is_sparse else Whole(size)
        image = check_image_spec(meta["image"]) if "image" in parts else None
        return cls(
            Roles.of(**meta["roles"]),
            recipe,
            text,
            image,
            bool(meta["skip_unreadable"]),
            Layout(recipe.n_bits, parts, bool(meta["has_labels"])),
            check_integer("n_learned", meta["n_learned"], 0, 2**62),
            check_integer("shortlist", meta["shortlist"], 0, 2**31),
            bool(meta["has_word_index"]),
        )

    def require_widths(self, widths: dict[str, int], n_bits: int) -> None:
        """The settings must go with a model that has these modalities."""
        if not widths.keys() <= self.layout.parts.keys() & {"text", "image", "vector"}:
            raise ValueError("its model has modalities that its vectors do not")
        own = {name: self.layout.parts[name].size for name in self.layout.whole}
        if self.text is not None:
            own["text"] = len(self.text["words" if self.has_tfidf else "probe"])
        if n_bits != self.layout.n_bits or any(own.get(n, w) != w for n, w in widths.items()):
            raise ValueError("its features do not go with its model")


def check_image_spec(spec: Spec) -> Spec:
    if not isinstance(spec.get("processor"), dict):
        Preprocessing(**spec["preprocessing"])
    return spec | {"name": str(spec["name"])}
