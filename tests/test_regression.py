"""The verdict of `bench.regression`, on made-up times."""

import itertools

from bench.regression import FEWEST_TURNS, MOST_TURNS, compare


def side(**times):
    """A case's last time repeats for ever. The list records which cases each turn asked for."""
    runs, asked = {n: itertools.chain(t, itertools.repeat(t[-1])) for n, t in times.items()}, []

    def measure(names):
        asked.append(names)
        return {name: next(runs[name]) for name in names or runs}

    return measure, asked


def test_a_spell_of_noise_is_waited_out():
    new, asked = side(scan=[2, 2, 2, 2, 1], fit=[5])
    assert compare(side(scan=[1], fit=[5])[0], new) == ({"scan": 1, "fit": 5},) * 2
    assert asked == [[]] * FEWEST_TURNS + [["scan"]] * 2


def test_a_real_slowdown_stays():
    new, asked = side(scan=[1.3], join=[4])
    assert compare(side(scan=[2, 1])[0], new) == ({"scan": 1}, {"scan": 1.3, "join": 4})
    assert len(asked) == MOST_TURNS
