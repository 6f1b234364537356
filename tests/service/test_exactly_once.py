import concurrent.futures

import pytest

from sketchcore import Sketch
from tests.support.bodies import BYTES, refusal
from tests.support.server import Server, eventually

UPDATE = {"i": [1, 2], "j": ["a", "a"], "v": [1, 2]}


def keyed(key):
    return {"Idempotency-Key": key}


def other_sketch():
    sketch = Sketch(size=16)
    sketch.update(1, "a", 1)
    return sketch.to_bytes()


@pytest.mark.parametrize(
    ("route", "request_parts"),
    [
        ("updates", lambda: {"json": UPDATE}),
        ("rows", lambda: {"json": {"keys": [1], "values": [[1]]}}),
        ("columns", lambda: {"json": ["b"]}),
        ("merge", lambda: {"content": other_sketch()}),
    ],
)
def test_a_repeat_gets_the_first_answer_and_changes_nothing(http, create, route, request_parts):
    sketch = create(["a"], size=16)
    headers = {**keyed("once"), **(BYTES if route == "merge" else {})}
    first = http.post(f"{sketch.name}/{route}", headers=headers, **request_parts())
    state = sketch.to_bytes()
    again = http.post(f"{sketch.name}/{route}", headers=headers, **request_parts())
    assert (again.status_code, again.json()) == (200, first.json())
    assert again.headers["idempotent-replayed"] == "true"
    assert sketch.to_bytes() == state != Sketch(["a"], size=16).to_bytes()


def test_a_key_cannot_be_used_for_anything_else(http, create):
    url = f"{create(['a']).name}/updates"
    http.post(url, json=UPDATE, headers=keyed("k")).raise_for_status()
    for other_url, body in [
        (url, {**UPDATE, "v": [1, 3]}),
        (f"{url}?retract=true", UPDATE),
        (url, {}),
    ]:
        assert "another request" in refusal(
            http.post(other_url, json=body, headers=keyed("k")), 422
        )


def test_a_refused_request_does_not_use_up_its_key(http, create):
    sketch = create(["b"])
    refusal(http.post(f"{sketch.name}/updates", json=UPDATE, headers=keyed("k")), 422)
    sketch.add_columns(["a"])
    assert (
        http.post(f"{sketch.name}/updates", json=UPDATE, headers=keyed("k")).json()["applied"] == 2
    )


def test_a_repeat_is_answered_even_where_it_would_now_be_refused(client, create):
    sketch, source = create(size=16), client.create("short-lived", size=16)
    source.update(1, "a", 1)
    sketch.merge(source, idempotency_key="k")
    expected = source.digest()
    client.delete(source.name)
    sketch.merge(source, idempotency_key="k")
    assert sketch.digest() == expected


def test_concurrent_repeats_count_once_and_small_writes_share_commits(server, create):
    sketch, before = create(["a"], size=16), server.metric("sketchd_commit_seconds_count")

    def send(number):
        # A large batch keeps the writer busy, so that the small ones behind it must queue.
        count = 100_000 if number // 4 % 10 == 0 else 1
        return sketch.update(range(count), "a", 1, idempotency_key=f"key {number // 4}")

    with concurrent.futures.ThreadPoolExecutor(24) as pool:
        assert sum(pool.map(send, range(400))) == 4 * 1_000_090
    assert sketch.info().updates == 1_000_090
    assert server.metric("sketchd_commit_seconds_count") - before < 400


def test_the_newest_keys_survive_snapshots_and_restarts(tmp_path):
    flags = "--keep-keys", 5, "--snapshot-after", 1
    with Server(tmp_path, *flags) as server, server.client() as client:
        sketch = client.create("kept", size=16)
        for number in range(8):
            sketch.update(number, "a", 1, idempotency_key=f"job/{9 - number}")
        expected = sketch.digest()
        eventually(lambda: server.metric("sketchd_log_batches") == 0)
        server.kill()
        server.start()
        assert sketch.receipts("job/") == [f"job/{number}" for number in (6, 5, 4, 3, 2)]
        assert sketch.receipts("job/4") == ["job/4"]
        sketch.update(3, "a", 1, idempotency_key="job/6")
        assert sketch.digest() == expected
