"""A real Spark cluster on this machine, with two executor processes."""

import contextlib
import os
import sys
from pathlib import Path


@contextlib.contextmanager
def cluster(scratch, megabytes=1024, **options):
    import pyspark
    from pyspark.sql import SparkSession

    # A local cluster keeps its executors' logs in SPARK_HOME, so it gets a home of its own.
    home = Path(scratch) / "spark-home"
    home.mkdir()
    for entry in Path(pyspark.__file__).parent.iterdir():
        if entry.name != "work":
            (home / entry.name).symlink_to(entry)
    os.environ.update(
        SPARK_HOME=str(home), SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable
    )
    builder = SparkSession.builder.master(f"local-cluster[2,1,{megabytes}]")
    defaults = {
        "spark.executor.memory": f"{megabytes}m",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.log.level": "ERROR",
        "spark.local.dir": str(scratch),
        "spark.sql.warehouse.dir": str(Path(scratch) / "warehouse"),
    }
    session = builder.config(map={**defaults, **options}).getOrCreate()
    try:
        yield session
    finally:
        session.stop()
