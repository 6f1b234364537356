"""A fit on an event log in Parquet, beside Spark's own groupBy, pivot and MLlib, on one cluster."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet
from pyspark.ml.feature import VectorAssembler
from pyspark.ml.regression import LinearRegression

from benchmarks.harness import compare, figure, heading, median_seconds, report
from sketchclient.spark import sketch_entries
from sketchclient.spark._bridge import map_partitions
from tests.support.cluster import cluster

COLUMNS, FILES = 50, 20
NAMES = [f"c{number:02}" for number in range(COLUMNS)]
TARGET, FEATURES = NAMES[-1], NAMES[:-1]


def write_log(folder: Path, events: int, keys: int) -> None:
    """Half the events are random features. Each has a twin, in another file, in the target."""
    random, weights = np.random.default_rng(0), np.linspace(-2, 2, COLUMNS - 1)
    count = events // FILES
    for number in range(0, FILES, 2):
        rows, columns = random.integers(0, keys, count), random.integers(0, COLUMNS - 1, count)
        values = random.normal(size=count)
        effects = weights[columns] * values + random.normal(0.1, 1, count)
        parts = [(columns, values), (np.full(count, COLUMNS - 1), effects)]
        for offset, (codes, amounts) in enumerate(parts):
            table = pa.table({"i": rows, "j": pa.array(NAMES).take(codes), "v": amounts})
            parquet.write_table(table, folder / f"{number + offset}.parquet")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=50_000_000)
    parser.add_argument("--keys", type=int, default=2_000_000)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch, cluster(scratch, megabytes=4096) as spark:
        (folder := Path(scratch) / "log").mkdir()
        write_log(folder, arguments.events, arguments.keys)
        log = spark.read.parquet(str(folder))

        fits = {}

        def ours(intercept):
            fits[intercept] = sketch_entries(log, *"ijv", intercept=intercept).regress(TARGET)

        def theirs():
            # Naming the columns saves Spark a pass, and the normal equations need only one.
            table = log.groupBy("i").pivot("j", NAMES).sum("v").fillna(0.0)
            rows = (
                VectorAssembler(inputCols=FEATURES, outputCol="features").transform(table).cache()
            )
            model = LinearRegression(labelCol=TARGET, solver="normal").fit(rows)
            rows.unpersist(blocking=True)
            fits["exact"] = [model.intercept, *model.coefficients]

        seconds, untracked, floor, bare, baseline = median_seconds(
            lambda: ours("tracked"),
            lambda: ours("none"),
            lambda: map_partitions(log, lambda batches: sum(map(len, batches))).sum(),
            lambda: log.mapInArrow(lambda batches: (b[:1] for b in batches), log.schema).count(),
            theirs,
            repeats=3,
        )
        fit, exact = fits["tracked"], fits["exact"]

    heading(
        f"Spark: {arguments.events:,} events, {arguments.keys:,} keys, two executors of one core"
    )
    peer = "groupBy, pivot and MLlib"
    compare("`sketch_entries`, tracked intercept, and `regress`", seconds, peer, baseline, target=5)
    compare("The same without an intercept", untracked, peer, baseline)
    report("Floor: Spark reading the log and handing it to Python", figure(floor))
    report("A bare `mapInArrow` pass", figure(bare))
    terms = [("(intercept)", fit.intercept, fit.intercept_interval)]
    terms += [(name, fit.coefficients[name], fit.intervals[name]) for name in FEATURES]
    print("\n| Term | Sketch | 95% interval | MLlib |\n|---|---|---|---|")
    covered = 0
    for (name, value, (low, high)), truth in zip(terms, exact, strict=True):
        covered += low <= truth <= high
        print(f"| {name} | {value:.3f} | {low:.3f} to {high:.3f} | {truth:.3f} |")
    print(f"\n{covered} of {len(terms)} intervals cover MLlib's coefficient.")


if __name__ == "__main__":
    main()
