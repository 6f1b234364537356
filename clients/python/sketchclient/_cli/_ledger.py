"""What a sketch holds of each file, worked out from its receipts, and what is left to send.

The server lists the idempotency keys that a sketch has committed. A push spells out in each key
what the request did, so no state is kept on this machine, and none can fall out of step.
"""

import collections
import dataclasses
import itertools
import re
from collections.abc import Iterable, Sequence

import xxhash

PREFIX = "push:"
_RECEIPT = re.compile(
    PREFIX + r"(\w+):(\w+):(\w+):(\d+):(\d+)/(\d+):(\d+)([-+]):(\w+)(\.?)", re.ASCII
)


@dataclasses.dataclass(frozen=True)
class Identity:
    """Hashes that tell one file from another."""

    content: str
    """Of its rows as they were read, whatever its name, encoding or compression."""
    stored: str
    """Of its bytes, which stay the same when the flags change."""
    path: str
    """Of its place, which stays the same when it is edited."""
    batches: int

    @property
    def rows(self) -> str:
        """`content` without the number that `Ledger.tell_apart` adds."""
        return self.content.partition("_")[0]


@dataclasses.dataclass(frozen=True)
class Receipt:
    file: Identity
    copy: int
    """From 0. Each `--again` adds a copy."""
    batch: int
    turn: int
    """How often this batch of this copy had been sent or retracted before."""
    adds: bool
    command: str
    """A hash of all the files of the command, and its direction."""
    is_last: bool
    """Whether this request completed that command."""

    def __str__(self) -> str:
        file = self.file
        return (
            f"{PREFIX}{file.content}:{file.stored}:{file.path}:{self.copy}:"
            f"{self.batch}/{file.batches}:{self.turn}{'+' if self.adds else '-'}:"
            f"{self.command}{'.' if self.is_last else ''}"
        )

    @staticmethod
    def parse(key: str) -> "Receipt | None":
        if (match := _RECEIPT.fullmatch(key)) is None:
            return None
        content, stored, path, copy, batch, batches, turn, sign, command, last = match.groups()
        file = Identity(content, stored, path, int(batches))
        return Receipt(file, int(copy), int(batch), int(turn), sign == "+", command, bool(last))


class Ledger:
    def __init__(self, keys: Iterable[str]) -> None:
        self._receipts = [receipt for key in keys if (receipt := Receipt.parse(key))]
        self._latest: dict[str, dict[int, dict[int, Receipt]]] = collections.defaultdict(dict)
        """By content, copy and batch."""
        for receipt in self._receipts:
            self._latest[receipt.file.content].setdefault(receipt.copy, {})[receipt.batch] = receipt

    def tell_apart(self, files: Sequence[Identity]) -> list[Identity]:
        """Number the files of a command that hold the same rows, since each of them is wanted.

        A file keeps the number that it was pushed under, so that it can be retracted on its own.
        """
        earlier = {
            (receipt.file.rows, receipt.file.path): receipt.file.content
            for receipt in self._receipts
        }
        chosen: dict[int, str] = {}
        for place, file in enumerate(files):
            content = earlier.get((file.content, file.path))
            if content and content not in chosen.values():
                chosen[place] = content
        for place, file in enumerate(files):
            if place not in chosen:
                numbered = (f"{file.content}_{number}" for number in itertools.count())
                chosen[place] = next(name for name in numbered if name not in chosen.values())
        return [dataclasses.replace(file, content=chosen[k]) for k, file in enumerate(files)]

    def knows(self, file: Identity) -> bool:
        """Whether the file was ever pushed or retracted."""
        return bool(self._latest.get(file.content))

    def held(self, file: Identity, copy: int) -> set[int]:
        """The batches of a copy that are in the sketch."""
        latest = self._latest.get(file.content, {}).get(copy, {})
        return {batch for batch, receipt in latest.items() if receipt.adds}

    def copies(self, file: Identity, *, whole: bool) -> list[int]:
        """The copies that are wholly in the sketch, or those that are partly in it."""
        counts = {copy: len(self.held(file, copy)) for copy in self._latest.get(file.content, {})}
        return [copy for copy, n in sorted(counts.items()) if n and (n == file.batches) == whole]

    def others(self) -> set[Identity]:
        """Every file of which something is in the sketch."""
        return {
            receipt.file
            for copies in self._latest.values()
            for batches in copies.values()
            for receipt in batches.values()
            if receipt.adds
        }

    def plan(
        self, files: Sequence[Identity], *, retract: bool, again: bool, force: bool
    ) -> list[list[Receipt]]:
        """For each file, the requests that would carry out a command."""
        contents = [file.content for file in files]
        command = xxhash.xxh3_64_hexdigest(repr((contents, retract, again)).encode())
        done = self._done_before(files, command) if retract or again else 0
        plans = []
        for place, file in enumerate(files):
            copy, batches = self._retraction(file, force) if retract else self._push(file, again)
            latest = self._latest.get(file.content, {}).get(copy, {})
            turns = {batch: receipt.turn + 1 for batch, receipt in latest.items()}
            plans.append(
                [
                    Receipt(file, copy, batch, turns.get(batch, 0), not retract, command, False)
                    for batch in (sorted(batches) if place >= done else ())
                ]
            )
        if last := next((plan for plan in reversed(plans) if plan), None):
            last[-1] = dataclasses.replace(last[-1], is_last=True)
        return plans

    def _push(self, file: Identity, again: bool) -> tuple[int, set[int]]:
        whole, partial = self.copies(file, whole=True), self.copies(file, whole=False)
        if whole and not (partial or again):
            return 0, set()
        copy = partial[0] if partial else min(set(range(len(whole) + 1)) - set(whole))
        return copy, set(range(file.batches)) - self.held(file, copy)

    def _retraction(self, file: Identity, force: bool) -> tuple[int, set[int]]:
        if copies := self.copies(file, whole=False) or self.copies(file, whole=True):
            return copies[-1], self.held(file, copies[-1])
        # Rows that came in by a merge have no receipts here.
        recorded = self._latest.get(file.content, {}).get(0, {})
        return 0, set(range(file.batches)) - recorded.keys() if force else set()

    def _done_before(self, files: Sequence[Identity], command: str) -> int:
        """How many leading files an interrupted run of this very command has dealt with.

        Counts alone cannot say, where each run adds or removes one copy of every file.
        """
        contents = [file.content for file in files]
        ours = set(contents)
        concerned = (each for each in reversed(self._receipts) if each.file.content in ours)
        last = next(concerned, None)
        if last is None or last.command != command or last.is_last:
            return 0
        place = contents.index(last.file.content)
        return place + (last.copy not in self.copies(last.file, whole=False))
