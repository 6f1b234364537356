"""Getting a DataFrame's rows out of the JVM, as Arrow batches on the executors."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import pyarrow as pa

if TYPE_CHECKING:
    from pyspark import RDD
    from pyspark.sql import DataFrame

_Result = TypeVar("_Result")
_MOST_CELLS_A_BATCH = 1 << 22


def map_partitions(df: "DataFrame", work: Callable[[Iterable[Any]], _Result]) -> "RDD[_Result]":
    """What `work` makes of each partition's batches.

    `mapInArrow` measures its batch after every row, which is most of its time. The converter
    behind `toArrow` only counts rows, so it is used where that keeps a batch small. It is not
    public, so a Spark that lacks it gets `mapInArrow` too.
    """
    from pyspark import RDD
    from pyspark.serializers import NoOpSerializer

    session = df.sparkSession
    rows = int(session.conf.get("spark.sql.execution.arrow.maxRecordsPerBatch") or 0)
    if 0 < rows * len(df.columns) <= _MOST_CELLS_A_BATCH and "toArrowBatchRdd" in dir(df._jdf):
        schema = df.limit(0).toArrow().schema

        def read(messages: Iterable[bytes]) -> Iterator[_Result]:
            yield work(pa.ipc.read_record_batch(message, schema) for message in messages)

        converted = df._jdf.toArrowBatchRdd().toJavaRDD()
        return RDD(converted, session.sparkContext, NoOpSerializer()).mapPartitions(read)

    def as_cell(batches: Iterable[Any]) -> Iterator[Any]:
        yield pa.record_batch({"result": pa.array([pickle.dumps(work(batches))], pa.binary())})

    return df.mapInArrow(as_cell, "result binary").rdd.map(lambda row: pickle.loads(row[0]))
