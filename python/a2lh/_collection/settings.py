"""What a build fixes: the roles of the columns, the extractors, and the layout of the vectors."""

from dataclasses import asdict, dataclass
from typing import Any

from a2lh._base.container import Contents
from a2lh._collection.entries import Roles
from a2lh._collection.schema import Types, separators_of
from a2lh._collection.vectors import Layout
from a2lh._encoder.encoder import Encoder
from a2lh._extractors.images import Preprocessing
from a2lh._extractors.text import check_text_spec


@dataclass(frozen=True)
class Settings:
    roles: Roles
    text: dict[str, Any] | None  # The text encoder's record of itself.
    image: dict[str, Any] | None  # Likewise, the backbone's.
    layout: Layout
    skip_unreadable: bool
    from_version_1: bool = False  # Its codes have no content, and it ranks as that release did.
    splits_labels: bool = True  # A model of version 2 learned "a, b" as one class.

    def to_contents(self) -> Contents:
        layout = self.layout.to_contents()
        meta = vars(self) | {"roles": asdict(self.roles), "layout": layout.meta}
        return Contents("collection settings", meta, layout.nest("layout"))

    @classmethod
    def from_contents(cls, contents: Contents, encoder: Encoder) -> "Settings":
        meta, widths = contents.meta, encoder.modalities
        layout = Layout.from_contents(
            contents.nested("layout", meta["layout"]), encoder.n_bits, widths
        )
        if not widths.keys() <= {"text", "image", "vector"}:
            raise ValueError("its model has modalities that no collection has")
        if meta["from_version_1"] and "image" not in widths:
            raise ValueError("it has no photos, as every collection of version 1 had")
        text = check_text_spec(meta["text"], widths["text"]) if "text" in widths else None
        image = meta["image"] | {"name": str(meta["image"]["name"])} if "image" in widths else None
        if image and not isinstance(image.get("processor"), dict):
            Preprocessing(**image["preprocessing"])
        return cls(
            Roles.of(**meta["roles"]),
            text,
            image,
            layout,
            bool(meta["skip_unreadable"]),
            bool(meta["from_version_1"]),
            bool(meta.get("splits_labels")),
        )

    def separators(self, types: Types) -> dict[str, str]:
        """The mark beside "|" that parts the model's labels in each column."""
        return separators_of(types) if self.splits_labels else {}
