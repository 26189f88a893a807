"""The CPU time of the demo's fit, against the same fit in version 0.3:  python -m bench.demo"""

import sys

from bench.revisions import installed, start_under

VERSION_0_3 = "5301a37"
TARGET = 0.5
FIT = """
import time
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from a2lh import A2LH

pixels, _, digit, _ = train_test_split(*load_digits(return_X_y=True), test_size=300, random_state=0)
started = time.process_time()
A2LH(random_state=0).fit({"upper": pixels[:, :32], "lower": pixels[:, 32:]}, digit)
print(time.process_time() - started)
"""


def main():
    builds = installed(VERSION_0_3), installed()
    turns = [[float(start_under(b, "-c", FIT).communicate()[0]) for b in builds] for _ in range(7)]
    old, new = map(min, zip(*turns, strict=True))
    print(f"{new:.2f} s of CPU, which is {new / old:.2f} of the {old:.2f} s of version 0.3")
    return f"the target is {TARGET}" if new / old > TARGET else None


if __name__ == "__main__":
    sys.exit(main())
