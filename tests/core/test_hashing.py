import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from sketchcore import Sketch
from sketchcore.embeddings import FJLTOSE, OSNAP, CountSketch
from tests.support import reference

P = reference.P
KEYS = [0, 1, 7, 2**31 - 1, 2**31, 2**32, 2**53 + 1, P - 1, P, P + 1, 2**64 - 1, -7, -(2**63)]
KEYS += ["", "ann", "é€😀", "042", "-0", "+1", "1.0", " 1", "42", "-42", "٤٢", str(2**64), "-"]
KEYS += [str(2**64 - 1), str(-(2**63)), str(-(2**63) - 1), "9" * 20, "a\0b"]
FAMILIES = [
    CountSketch(64),
    CountSketch(1000, seed=2**53 - 1, independence=2),
    OSNAP(),
    OSNAP(65536, seed=3),
    OSNAP(90, sparsity=9, independence=5, seed=1),
    OSNAP(8, sparsity=8),
    OSNAP(4096, sparsity=64, independence=13),
    OSNAP(50, sparsity=7, construction="graph"),
    OSNAP(6, sparsity=6, construction="graph", sign_consistent=True),
    OSNAP(64, sparsity=4, sign_consistent=True),
    FJLTOSE(),
    FJLTOSE(96, sparsity=16, tile=32, seed=5),
    FJLTOSE(10, sparsity=1, tile=1),
    FJLTOSE(64, sparsity=2, tile=2**30),
]


@pytest.mark.parametrize("embedding", FAMILIES, ids=repr)
def test_columns_match_python_integers(embedding):
    for key in KEYS:
        positions, values = embedding.column(key)
        signs = np.sign(values).astype(int).tolist()
        assert list(zip(positions.tolist(), signs, strict=True)) == reference.column(embedding, key)
        assert np.sum(values**2) == pytest.approx(1)


@pytest.mark.parametrize("embedding", FAMILIES[4:5] + FAMILIES[7:], ids=repr)
@pytest.mark.parametrize("top", [2**31, P])
def test_vectorised_runs_match_a_dense_matrix(embedding, top):
    random = np.random.default_rng(0)
    keys, table = top - 1 - random.integers(0, 2**30, 600), random.normal(size=(600, 3))
    expected = reference.dense(embedding, keys.tolist()) @ table
    np.testing.assert_allclose(embedding.apply(table, keys=keys), expected, atol=1e-12)


def test_text_of_every_length_is_hashed_as_the_xxhash_library_does():
    random = np.random.default_rng(0)
    keys = ["".join(random.choice(list("abcxyz-"), length)) for length in range(300)]
    together, singly = (Sketch(1, size=512, seed=9) for _ in range(2))
    together.update(keys, 0, np.arange(300.0))
    for value, key in enumerate(keys):
        singly.update(key, 0, value)
    expected = reference.dense(together.config, keys) @ np.arange(300.0)
    np.testing.assert_allclose(together.matrix()[:, 0], expected, atol=1e-9)
    assert singly.digest() == together.digest()


def test_fixed_vectors_hold_in_another_process_and_on_another_thread_count(monkeypatch):
    path = Path(__file__).parents[1] / "fixtures" / "hash-vectors.json"
    program = """if True:
        import json, sys
        from sketchcore import Sketch
        for case in json.load(open(sys.argv[1], encoding="utf-8")):
            sketch = Sketch(**case["settings"])
            sketch.update(case["key"], "x", 1)
            column = sketch.matrix()[:, 0]
            rows = column.nonzero()[0]
            print(json.dumps([rows.tolist(), [1 if x > 0 else -1 for x in column[rows]]]))
    """
    monkeypatch.setenv("SKETCHD_THREADS", "3")
    monkeypatch.setenv("PYTHONHASHSEED", "123")
    output = subprocess.check_output([sys.executable, "-c", program, path], text=True)
    expected = [[case["rows"], case["signs"]] for case in json.loads(path.read_text("utf-8"))]
    assert [json.loads(line) for line in output.splitlines()] == expected


@pytest.mark.parametrize("embedding", [OSNAP(24, sparsity=2), FJLTOSE(24, sparsity=2)], ids=repr)
def test_buckets_and_signs_are_uniform_and_blocks_independent(embedding):
    # Twelve buckets a block: not a power of two. The keys are far apart, so no two share a group.
    counts = np.zeros((24, 24))
    for key in range(0, 12_000 << 13, 1 << 13):
        rows, values = embedding.column(key)
        cells = 2 * (rows % 12) + (values < 0)
        counts[cells[0], cells[1]] += 1
    assert stats.chisquare(counts.ravel()).pvalue > 1e-4


def test_the_keys_of_a_group_have_orthogonal_columns():
    embedding = FJLTOSE(2**16, sparsity=8, tile=8)
    columns = embedding.apply(np.eye(8), keys=range(40, 48))
    assert np.count_nonzero(columns.any(axis=1)) == 8
    np.testing.assert_allclose(columns.T @ columns, np.eye(8), atol=1e-15)
