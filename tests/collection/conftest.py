import itertools
import shutil

import numpy as np
import pytest

from a2lh.collection import Collection

COLOURS = ("navy", "crimson", "olive", "ivory", "amber")
KINDS = ("shirt", "sandals", "backpack", "watch")
BRANDS = ("Alder", "Birch", "Cedar", "Dogwood", "Elm", "Fir")


@pytest.fixture(scope="session")
def products():
    """120 records. A vector tells the kind and the colour. Tests must not change them."""
    rng = np.random.default_rng(0)
    centres = {name: rng.normal(size=12) for name in (*KINDS, *COLOURS)}
    return [
        {
            "sku": f"p{n:03}",
            "title": f"{brand} {colour} {kind}",
            "kind": kind,
            "colour": colour,
            "year": 2000 + n % 20,
            "embedding": (centres[kind] + centres[colour] + rng.normal(0, 0.3, 12)).tolist(),
        }
        for n, (brand, colour, kind) in enumerate(itertools.product(BRANDS, COLOURS, KINDS))
    ]


@pytest.fixture(scope="session")
def roles():
    return {"id": "sku", "text": "title", "vectors": "embedding", "labels": "kind"}


@pytest.fixture(scope="session")
def original(products, roles, tmp_path_factory):
    return Collection.build(products, tmp_path_factory.mktemp("shop"), **roles)


@pytest.fixture
def shop(original, tmp_path):
    """A copy that a test may change."""
    with Collection.open(shutil.copytree(original.folder, tmp_path / "shop")) as collection:
        yield collection
