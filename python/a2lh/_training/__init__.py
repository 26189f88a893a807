"""Learning a model. `pipeline.fit_model` lists the stages, and each has a folder here."""
