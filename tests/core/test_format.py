import copy
import json
import pickle
import random
import struct
from pathlib import Path

import numpy as np
import pytest

from sketchcore import FormatError, Sketch
from tests.support import reference

FIXTURES = Path(__file__).parents[1] / "fixtures"
UPDATES = [("ann", "é", 0.1), (-1, "x", 1e200), (7, "é", -3.0), ("ann", "x", 5e-324), (7, "0", 0.0)]


def filled(**options):
    sketch = Sketch(size=16, **options)
    sketch.update(*zip(*UPDATES, strict=True))
    if sketch.config.intercept == "declared":
        sketch.declare_rows(["ann", -1, 7])
    return sketch


def test_the_bytes_are_those_that_the_specification_gives():
    sketch = filled(intercept="tracked")
    assert sketch.to_bytes() == reference.sketch_file(sketch.config, UPDATES)


@pytest.mark.parametrize("case", json.loads((FIXTURES / "sketches-v1.json").read_text("utf-8")))
def test_version_1_files_open_whole_and_carry_on(case):
    sketch = Sketch.load(FIXTURES / case["file"])
    assert (sketch.digest(), sketch.n_rows) == (case["digest"], case["n_rows"])
    assert sketch.columns == ["é", "x", "0"]
    expected = reference.exact_sums(sketch.config, UPDATES)
    np.testing.assert_allclose(
        sketch.matrix(), reference.rounded(sketch.config, expected, sketch.columns), atol=1e-300
    )
    sketch.retract(*zip(*UPDATES, strict=True))
    assert np.abs(sketch.matrix()).max() < 1e-15


@pytest.mark.parametrize("precision", ["exact", "float64"])
@pytest.mark.parametrize("intercept", ["none", "declared", "tracked"])
def test_stopping_mid_stream_changes_nothing(make, tmp_path, precision, intercept):
    options = {"size": 64, "precision": precision, "intercept": intercept}
    table = np.random.default_rng(0).normal(size=(40, 2))
    unbroken = make(["a", "b"], **options)
    unbroken.add_rows(range(20), table[:20])
    unbroken.save(tmp_path / "half.sketch")
    loaded = Sketch.load(tmp_path / "half.sketch")
    twins = [loaded, pickle.loads(pickle.dumps(loaded)), copy.copy(loaded), copy.deepcopy(loaded)]
    for sketch in (unbroken, *twins):
        sketch.add_rows(range(15, 35), table[20:])
    assert {twin.to_bytes() for twin in twins} == {unbroken.to_bytes()}


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    sketch, path = filled(), tmp_path / "kept.sketch"
    sketch.save(path)
    before = path.read_bytes()
    monkeypatch.setattr(Sketch, "to_bytes", lambda _: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        sketch.save(path)
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [(path.name, before)]


def test_every_truncation_and_altered_byte_is_refused():
    data = filled(intercept="tracked").to_bytes()
    for at in range(len(data)):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]):
            with pytest.raises(FormatError):
                Sketch.from_bytes(damaged)


def test_errors_name_the_file_and_the_cause(tmp_path):
    data, path = filled().to_bytes(), tmp_path / "bad.sketch"
    for content, cause in [
        (data[:-1], "truncated or altered"),
        (b"a,b\n1,2\n", "not a sketch"),
        (reference.sealed(*reference.unsealed(data), version=2), "format version 2"),
    ]:
        path.write_bytes(content)
        with pytest.raises(FormatError, match=f"bad.sketch: .*{cause}"):
            Sketch.load(path)


def forge(dice, data):
    """A file with a sound checksum, and one thing in its header or body changed."""
    header, body = reference.unsealed(data)
    odd = [-1, 0, 1, 47, 48, 2**24, 2**63, 10**30, None, "x", "", [], [47], [5, 5], {}, True, 1.5]
    if dice.random() < 0.5:
        place = dice.choice([header, header["config"], dice.choice(header["columns"])])
        place[dice.choice(list(place))] = dice.choice(odd)
        return reference.sealed(header, body)
    at = 8 * dice.randrange(len(body) // 8)
    word = dice.choice(
        [0, 1, 2**43, 2**61 - 1, 2**63, 2**64 - 1, 0x7FF << 52, dice.getrandbits(64)]
    )
    return reference.sealed(header, body[:at] + struct.pack("<Q", word) + body[at + 8 :])


@pytest.mark.parametrize("precision", ["exact", "float64"])
@pytest.mark.parametrize("intercept", ["none", "declared", "tracked"])
def test_forged_files_are_refused_or_are_sound_sketches(precision, intercept):
    dice, data = random.Random(0), filled(precision=precision, intercept=intercept).to_bytes()
    outcomes = set()
    for _ in range(600):
        try:
            sketch = Sketch.from_bytes(forge(dice, data))
        except FormatError:
            outcomes.add("refused")
            continue
        outcomes.add("opened")
        assert np.isfinite(sketch.matrix()).all()
        assert Sketch.from_bytes(sketch.to_bytes()).digest() == sketch.digest()
    assert outcomes == {"refused", "opened"}
