"""Learning a model. `pipeline.fit_model` lists the stages, and each has a folder here."""

from a2lh._base.extras import require_usual

require_usual("a model, unlike its Encoder,", "scipy", "sklearn", "threadpoolctl")
