"""The field's experiment: fit on training items, and rank a database for each query.

There are four protocols. `PROTOCOLS` holds the first three, which suit any data.

learned
    The database is the training set with its learned codes, which carry its labels. Published
    tables use this one.
encoded
    The same items, encoded from their features alone. A file's own database is used instead, if
    it has one.
unseen
    The database was not in the training set and has no labels. This is what production sees.
new-classes
    As unseen, but a quarter of the classes are held out of training, and the queries ask for those.
"""

from a2lh._tools.evaluation.experiment import Evaluation, Result, evaluate
from a2lh._tools.evaluation.protocols import PROTOCOLS

__all__ = ["PROTOCOLS", "Evaluation", "Result", "evaluate"]
