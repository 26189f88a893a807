"""What an evaluation returns."""

from dataclasses import dataclass, field

import numpy as np

from a2lh._base.public import WithDefaults, public
from a2lh._metrics.ranking import RankingScores
from a2lh._training.estimator import A2LH


@public("a2lh.evaluation")
@dataclass(frozen=True)
class Result(WithDefaults):
    """The scores of one model, in one direction, under one protocol.

    Attributes
    ----------
    model, protocol : str
        The name that the model was given, and the protocol's.
    query, database : str
        The modality of the queries, and that of the items that they rank.
    runs : list of RankingScores
        One entry for each seed.
    first_hits : dict of str to list of float
        For each seed, "ndcg_at_100"; and where queries and items differ in modality and the items
        are encoded, "own_pair_at_10", the share of queries that find their own other half.

    Examples
    --------
    >>> from a2lh.evaluation import evaluate
    >>> labels = np.eye(2)[np.arange(60) % 2]
    >>> image = labels + np.random.default_rng(0).normal(0, 0.1, labels.shape)
    >>> evaluation = evaluate(Dataset({"image": image}, labels), {"small": A2LH(8)}, seeds=[0])
    >>> [result] = evaluation.results
    >>> result.protocol, result.query, result.spread
    ('learned', 'image', 0.0)
    """

    model: str
    protocol: str
    query: str
    database: str
    runs: list[RankingScores]
    first_hits: dict[str, list[float]] = field(default_factory=dict)

    @property
    def mean(self) -> float:
        """The mAP, as the mean over the seeds."""
        return float(np.mean([run.map for run in self.runs]))

    @property
    def spread(self) -> float:
        """The standard deviation of the mAP over the seeds; 0 for one seed."""
        return float(np.std([run.map for run in self.runs], ddof=len(self.runs) > 1))


@public("a2lh.evaluation")
@dataclass(frozen=True)
class Evaluation(WithDefaults):
    """What `evaluate` measured.

    Attributes
    ----------
    results : list of Result
        One for each model, protocol and direction.
    chance : dict of protocol to float
        The mAP of a random ranking.
    splits : dict of protocol to str
        Which items played which part, in words.
    models : dict of name to A2LH
        Each model as it was fitted for the first seed and protocol.
    baselines : list of Result
        The scores of "classifier" and "ITQ", if they were asked for.

    Examples
    --------
    >>> from a2lh.evaluation import evaluate
    >>> labels = np.eye(2)[np.arange(60) % 2]
    >>> image = labels + np.random.default_rng(0).normal(0, 0.1, labels.shape)
    >>> evaluation = evaluate(Dataset({"image": image}, labels), {"small": A2LH(8)}, seeds=[0])
    >>> evaluation.models["small"].n_bits, [*evaluation.chance]
    (8, ['learned'])
    """

    results: list[Result]
    chance: dict[str, float]
    splits: dict[str, str]
    models: dict[str, A2LH]
    baselines: list[Result] = field(default_factory=list)
