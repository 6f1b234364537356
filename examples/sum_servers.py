"""Fit the sum of one sketch over several servers, which were fed any split of one stream.

    python examples/sum_servers.py NAME TARGET URL [URL ...]

Each server's sketch must have been made with the same settings. SKETCHD_TOKEN is used for all.
"""

import argparse
import sys

from sketchclient import Client
from sketchcore import Sketch, SketchError


def total(name: str, urls: list[str]) -> Sketch:
    """The sum of the servers' sketches, holding at most two in memory."""
    result = None
    for url in urls:
        with Client(url) as client:
            part = client.sketch(name).download()
        if result is None:
            result = part
        else:
            result.merge(part)
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("name", help="the sketch's name on every server")
    parser.add_argument("target", help="the column to fit")
    parser.add_argument("urls", nargs="+", metavar="url")
    arguments = parser.parse_args()
    if len({url.rstrip("/") for url in arguments.urls}) < len(arguments.urls):
        parser.error("a server is named twice, and would be counted twice")
    try:
        sketch = total(arguments.name, arguments.urls)
        print(sketch.regress(arguments.target))
    except SketchError as error:
        sys.exit(f"error: {error}")
    print(f"digest {sketch.digest()}")


if __name__ == "__main__":
    main()
