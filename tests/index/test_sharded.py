"""On a real cluster of two worker processes."""

import os
import signal
import time

import dask
import dask.array as da
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster
from scipy import sparse

from a2lh import A2LH, FormatError, HammingIndex
from a2lh._base import scheduling
from a2lh._data import blocks, dask_blocks
from a2lh._training import inputs
from a2lh.cluster import ShardedIndex
from tests.samples import LOOPBACK, assert_same, make_items, make_offers, random_codes, rows

X, Y = make_items(4000)
TRAIN, NEW = slice(2500), slice(2500, None)
OPTIONS = {"n_anchors": 150, "random_state": 0}


@pytest.fixture(scope="module")
def cluster():
    options = {"threads_per_worker": 1, **LOOPBACK}
    # Some time after a worker dies, Dask gives it up for good if it is away at that moment. It may
    # be, since a later test kills it again.
    with (
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1 day"}),
        LocalCluster(n_workers=2, processes=True, silence_logs=50, **options) as started,
    ):
        yield started


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        connected.wait_for_workers(2, timeout=60)
        yield connected


@pytest.fixture(scope="module")
def local():
    return A2LH(32, **OPTIONS).fit(rows(X, TRAIN), Y[TRAIN])


def lazy():
    """Chunks of unequal sizes, cut differently in each modality, and one of them sparse."""
    image = da.from_array(X["image"][TRAIN], chunks=((700, 3, 0, 900, 897), (12, 0, 8)))
    text = da.from_array(X["text"][TRAIN], chunks=((400, 1500, 600), -1))
    return {"image": image, "text": text.map_blocks(sparse.csr_matrix)}


def score(model):
    return model.score(rows(X, NEW), Y[NEW])


def kill_a_worker(client, address=None):
    address = address or next(iter(client.nthreads()))
    os.kill(client.run(os.getpid)[address], signal.SIGKILL)
    while address in client.nthreads():
        time.sleep(0.05)


def test_the_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
    sockets = [c for p in processes for c in p.net_connections()]
    assert {c.laddr.ip for c in sockets if c.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


@pytest.mark.parametrize(("names", "content"), [("words vectors", 0), ("words", 0.5), ("words", 1)])
def test_linear_maps_are_fitted_and_taught_on_workers(client, names, content, monkeypatch):
    monkeypatch.setattr(inputs, "_SAMPLE_ROWS", 400)
    every, y = make_offers(300)
    given = {name: every[name] for name in names.split()}
    scores = []
    for wrap in (lambda x: x, lambda x: da.from_array(x, chunks=(250, -1), asarray=False)):
        old, new = ({n: wrap(x[own]) for n, x in given.items()} for own in (y < 250, y >= 250))
        model = A2LH(content=content, **OPTIONS).fit(old, y[y < 250]).partial_fit(new, y[y >= 250])
        scores.append(model.score(given, y))
    # Sums in another order may turn the bits differently, so the codes themselves can differ.
    assert scores[1] == pytest.approx(scores[0], rel=0.05)


def test_a_fit_on_workers_matches_the_local_one(client, local, monkeypatch):
    monkeypatch.setattr(blocks, "read_rows", lambda *_: pytest.fail("the client read features"))
    model = A2LH(32, **OPTIONS).fit(lazy(), da.from_array(Y[TRAIN], chunks=1000))
    monkeypatch.undo()
    assert score(model) == pytest.approx(score(local), abs=0.005)


def test_lazy_codes_equal_local_ones(client, local):
    given, partly = lazy() | {"text": X["text"][TRAIN]}, Y[TRAIN] * (np.arange(2500) % 2)[:, None]
    codes = local.encode(given, partly)
    assert isinstance(codes, da.Array)
    np.testing.assert_array_equal(codes.compute(), local.encode(rows(X, TRAIN), partly))
    np.testing.assert_array_equal(local.project(lazy()).compute(), local.project(rows(X, TRAIN)))


def test_the_model_is_one_node_of_the_graph(local, monkeypatch):
    shipped = []
    monkeypatch.setattr(
        dask_blocks, "ship", lambda value: shipped.append(value) or scheduling.ship(value)
    )
    assert local.encode(lazy()).npartitions > 4
    assert sum(value is not None for value in shipped) == 1


def test_a_bad_value_on_a_worker_is_located(client):
    image = X["image"].copy()
    image[3210, 4] = np.nan
    with pytest.raises(ValueError, match="'image' has NaN in row 3210, column 4"):
        A2LH(8, **OPTIONS).fit({"image": da.from_array(image, chunks=1000)}, Y)


def test_a_worker_killed_during_a_fit(client, local, tmp_path):
    def die_on_the_second_read(chunk):
        for mark in (tmp_path / "read", tmp_path / "died"):
            if len(chunk) == 900 and not mark.exists():
                mark.touch()
                if mark.name == "died":
                    os.kill(os.getpid(), signal.SIGKILL)
                break
        return chunk

    given = lazy()
    given["image"] = given["image"].rechunk({1: -1}).map_blocks(die_on_the_second_read)
    model = A2LH(32, **OPTIONS).fit(given, Y[TRAIN])
    assert (tmp_path / "died").exists()
    assert score(model) == pytest.approx(score(local), abs=0.005)


def both(client):
    codes = random_codes(3000, 12)  # Short, so that ties cross the shards.
    single, sharded = HammingIndex(12), ShardedIndex(12, client)
    for part, ids in (
        (codes[:2000], None),
        (codes[2000:2500], -np.arange(1, 501)),
        (codes[2500:], None),
    ):
        single.add(part, ids)
        sharded.add(da.from_array(part, chunks=(700, -1)) if ids is None else part, ids)
    return single, sharded, random_codes(9, 12, seed=1)


def test_a_save_replaces_the_old_shards_and_a_missing_one_is_named(client, tmp_path):
    single, sharded, queries = both(client)
    for _ in range(2):
        sharded.save(tmp_path / "index")
    assert len(list((tmp_path / "index").iterdir())) == 5 + 1
    assert_same(sharded.search(queries, 40), single.search(queries, 40))
    next((tmp_path / "index").glob("shard-*")).unlink()
    with pytest.raises(FormatError, match="is missing"):
        ShardedIndex.load(tmp_path / "index")


def test_a_worker_killed_between_searches(client):
    single, sharded, queries = both(client)
    kill_a_worker(client)
    assert_same(sharded.search(queries, 40), single.search(queries, 40))


def test_shards_that_cannot_be_rebuilt_give_an_error(client):
    codes = random_codes(100, 12)
    victim = next(iter(client.nthreads()))
    parts = [client.scatter(codes, workers=[victim], hash=False)]
    sharded = ShardedIndex(12)
    sharded.add(da.concatenate([da.from_delayed(part, codes.shape, codes.dtype) for part in parts]))
    kill_a_worker(client, victim)
    with pytest.raises(RuntimeError, match="lost part of the work"):
        sharded.search(codes, 3)


def test_a_cluster_without_workers_gives_an_error(monkeypatch):
    monkeypatch.setattr(scheduling, "PATIENCE", 0.5)
    with (
        LocalCluster(n_workers=0, **LOOPBACK) as empty,
        Client(empty) as client,
        pytest.raises(RuntimeError, match="no workers"),
    ):
        ShardedIndex(12, client).add(random_codes(5, 12))


def test_it_keeps_the_latest_revision(client, tmp_path):
    codes = random_codes(30, 64)
    index = ShardedIndex(64, space_id="space")
    index.add(codes[:10], revision="space+cats")
    index.add(codes[10:20], revision="space")
    index.save(tmp_path / "shards")
    index = ShardedIndex.load(tmp_path / "shards")
    with pytest.raises(ValueError, match="revision"):
        index.add(codes[20:], revision="space+dogs")
    assert (len(index), index.revision) == (20, "space+cats")
