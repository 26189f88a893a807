"""a2lh fit, update, encode and export."""

import ast
import contextlib
import time
from argparse import Namespace
from typing import Any

from a2lh import A2LH, Encoder
from a2lh._base.for_tools import listing
from a2lh._tools.cli import data
from a2lh._tools.cli.output import guard_output, print_facts, remark
from a2lh._tools.datasets.selection import for_model, select
from a2lh._tools.datasets.writing import TABLE_SUFFIXES, write_codes
from a2lh._training.for_tools import record_ids


def configure(arguments: Namespace, n_bits: int) -> A2LH:
    model = A2LH.paper(n_bits) if arguments.paper else A2LH(n_bits, refine=not arguments.no_refine)
    model.set_params(
        content=arguments.content,
        n_anchors=arguments.anchors,
        variant=arguments.variant,
        n_threads=arguments.threads,
    )
    for setting in arguments.set:
        name, equals, value = setting.partition("=")
        known = model.get_params().keys() - {"n_bits", "random_state"}
        if not equals or name not in known:
            raise ValueError(f"--set takes NAME=VALUE, with one of {listing(sorted(known), 20)}")
        with contextlib.suppress(ValueError, SyntaxError, TypeError):
            value = ast.literal_eval(value)
        model.set_params(**{name: value})
    return model


def describe(model: A2LH) -> dict[str, Any]:
    return {
        "bits": model.n_bits,
        "content": model.content,
        "space_id": model.space_id_,
        "revision": model.encoder_.revision,
        "training_items": len(model.codes_),
        "classes": model.classes_.tolist(),
        "modalities": {
            name: {
                "features": width,
                "scaling": model.scaling_[name],
                "kernel_width": model.kernel_width_[name],
                "ridge": model.ridge_[name],
                "weight": model.modality_weights_[name],
            }
            for name, width in model.encoder_.modalities.items()
        },
        "objective": model.objective_.tolist(),
        "refined": model.refined_,
    }


def fit(arguments: Namespace) -> None:
    guard_output(arguments.output, data.paths_of(arguments))
    model = configure(arguments, arguments.bits).set_params(random_state=arguments.seed)
    chosen = select(
        data.read(arguments), arguments.split, ("train", "database"), model.content != 1, remark
    )
    if not chosen.X:
        raise ValueError("the data has labels but no features: add the files that hold them")
    started = time.perf_counter()
    model.fit(chosen.X, chosen.labels, present=chosen.present).set_params(n_threads=None)
    record_ids(model, *data.numbers_and_names(chosen.own_ids, chosen.rows))
    model.save(arguments.output)
    seconds = round(time.perf_counter() - started, 1)
    print_facts({"model": arguments.output, **describe(model), "seconds": seconds}, arguments.json)


def update(arguments: Namespace) -> None:
    output = arguments.output or arguments.model
    guard_output(output, data.paths_of(arguments))
    model = A2LH.load(arguments.model)
    dataset = data.read(arguments)
    with_labels = dataset.labels is not None or not model.content
    chosen = select(dataset, arguments.split, ("train", "database"), with_labels, remark)
    chosen = for_model(chosen, model.encoder_.modalities, arguments.modality, remark)
    known = set(model.classes_.tolist())
    threads = model.n_threads
    model.set_params(n_threads=arguments.threads)
    model.partial_fit(chosen.X, chosen.labels, present=chosen.present).set_params(n_threads=threads)
    record_ids(model, *data.numbers_and_names(chosen.own_ids, None))
    model.save(output)
    new = [name for name in model.classes_.tolist() if name not in known]
    print_facts({"model": output, "new_classes": new, **describe(model)}, arguments.json)


def encode(arguments: Namespace) -> None:
    guard_output(arguments.output, [arguments.model, *data.paths_of(arguments)], TABLE_SUFFIXES)
    if arguments.data:
        encoder = Encoder.load(arguments.model)
        chosen = data.select_for(encoder, arguments, ())
        codes = encoder.encode(
            chosen.X, chosen.labels, present=chosen.present, n_threads=arguments.threads
        )
        ids = chosen.own_ids
        sources = [*chosen.X] + ["labels"] * arguments.use_labels
    else:
        model = A2LH.load(arguments.model)
        encoder = model.encoder_
        codes = model.codes_
        ids = None
        sources = ["the learned codes"]
    n_bits = encoder.n_bits
    write_codes(arguments.output, codes, n_bits, arguments.form, ids)
    facts = {"codes": arguments.output, "items": len(codes), "bits": n_bits, "from": sources}
    print_facts(facts, arguments.json)


def export(arguments: Namespace) -> None:
    guard_output(arguments.onnx, [arguments.model], [".onnx"])
    encoder = Encoder.load(arguments.model)
    encoder.to_onnx(arguments.onnx, arguments.modality)
    modality = arguments.modality or next(iter(encoder.modalities))
    facts = {"graph": arguments.onnx, "modality": modality, "bits": encoder.n_bits}
    print_facts(facts | {"features": encoder.modalities[modality]}, arguments.json)
