import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from a2lh._data.labels import parse_labels

SINGLE = np.array([[0, 1], [1, 0], [0, 0], [0, 1]])
MULTI = np.array([[1, 1, 0], [0, 0, 1], [0, 0, 0]])


@pytest.mark.parametrize(
    ("y", "matrix", "classes"),
    [
        ([7, 3, None, 7], SINGLE, [3, 7]),
        (np.array([[7.0], [3], [np.nan], [7]]), SINGLE, [3, 7]),
        (["dog", "cat", "", "dog"], SINGLE, ["cat", "dog"]),
        (pd.Series(["dog", "cat", None, "dog"], dtype="string"), SINGLE, ["cat", "dog"]),
        (pd.Categorical(["dog", "cat", None, "dog"]), SINGLE, ["cat", "dog"]),
        ([["a", "b", "a"], {"c"}, []], MULTI, ["a", "b", "c"]),
        ([[4, 5], [9], ()], MULTI, [4, 5, 9]),
        (MULTI.tolist(), MULTI, [0, 1, 2]),
        (pd.get_dummies(pd.Series([7, 3, None, 7], dtype="Int64")), SINGLE, [3, 7]),
        (MULTI.astype(bool), MULTI, [0, 1, 2]),
        (2 * MULTI - 1, MULTI, [0, 1, 2]),
        (sparse.csc_matrix(MULTI), MULTI, [0, 1, 2]),
        (pd.DataFrame(MULTI, columns=["z", "y", "x"]), MULTI, ["z", "y", "x"]),
    ],
)
def test_every_form(y, matrix, classes):
    labels = parse_labels(y)
    np.testing.assert_array_equal(labels.matrix.toarray(), matrix)
    assert labels.classes.tolist() == classes


@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.array([0.5, 1.0]), "continuous"),
        (np.array([1.0, np.inf]), "infinity"),
        (np.array([[0, 2], [1, 0]]), "row 0 has 2"),
        (np.array([[0, 1], [np.nan, 0]]), "row 1 has nan"),
        (["a", 1], "mix names and numbers"),
        (np.zeros((2, 2, 2)), "shape"),
    ],
)
def test_bad_labels(y, message):
    with pytest.raises(ValueError, match=message):
        parse_labels(y)


def test_alignment_goes_by_name():
    aligned = parse_labels([["b"], ["c", "a"]]).aligned_to(np.array(["c", "b", "a"]))
    assert aligned.to_scipy().toarray().tolist() == [[0, 1, 0], [1, 0, 1]]
    with pytest.raises(ValueError, match="unknown labels 'd'"):
        parse_labels(["d"]).aligned_to(np.array(["a"]))
