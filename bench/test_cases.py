"""The cases of `bench.regression`, timed on the installed build alone."""

import pytest

from bench.cases import CASES


@pytest.mark.benchmark(max_time=0.25, min_rounds=1)
@pytest.mark.parametrize("name", CASES)
def test_case(benchmark, name, tmp_path):
    case = CASES[name](tmp_path)
    assert case.is_right(benchmark(case.work))
