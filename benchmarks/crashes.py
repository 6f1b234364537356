"""`kill -9` the service many times under concurrent writers: none lost, none doubled."""

import argparse
import sys
import tempfile

from tests.support.crashes import survive


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        served, modelled, batches, landed = survive(folder, arguments.rounds, arguments.seed)
    print(f"{arguments.rounds} kills, during: {dict(landed)}; {batches:,} batches")
    print(f"server {served}\nmodel  {modelled}")
    sys.exit(0 if served == modelled else "the digests differ")


if __name__ == "__main__":
    main()
