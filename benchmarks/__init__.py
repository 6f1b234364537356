"""Benchmarks: each case is timed beside its baseline, in the same run."""
