"""`sketchctl push`: files into a sketch on the server, or back out, each row exactly once."""

import dataclasses
import time
from collections.abc import Sequence
from typing import Any

from sketchclient import Client, RemoteSketch
from sketchclient._cli._fingerprint import BATCH_ROWS, Checked, check_files, digest
from sketchclient._cli._flags import ReadFlags
from sketchclient._cli._inputs import Batch, Inputs
from sketchclient._cli._ledger import PREFIX, Ledger, Receipt
from sketchclient._cli._sound import SoundSketch, require_sound
from sketchclient._cli._terminal import notify, progress, say
from sketchcore import (
    ConflictError,
    InputError,
    NotFoundError,
    SketchError,
    UnderdeterminedError,
    UnknownColumnError,
)
from sketchcore._inputs.arguments import show
from sketchcore.tables import RowBatch
from sketchcore.tables._report import counted, listed


@dataclasses.dataclass(frozen=True)
class Push:
    """What was asked for, apart from the files."""

    name: str
    retract: bool
    again: bool
    force: bool
    intercept: bool | None
    declare: bool | None
    settings: dict[str, Any]


def run_push(
    client: Client, push: Push, paths: Sequence[str], flags: ReadFlags, columns: list[str] | None
) -> None:
    if push.force and not push.retract:
        raise InputError("--force goes with --retract; to send a file once more, give --again")
    if flags.entries and (columns or flags.exclude):
        raise InputError(
            "a log is pushed whole, so --entries cannot go with --columns or --exclude"
        )
    with Inputs(paths, flags, columns or (), others=columns is None) as inputs:
        try:
            info: SoundSketch | None = require_sound(client.sketch(push.name).info())
        except NotFoundError:
            if push.retract:
                raise
            info = None
        if info is not None:
            _check_settings(push, info)
            inputs.spellings = list(info.columns)
        declares = _declares(push, inputs, info)
        try:
            inputs.keep()
            files = check_files(inputs, paths, declares)
            _check_columns(inputs, files, info, push.retract)
        except InputError as error:
            error.add_note("Nothing was applied. Once this is settled, run the command again.")
            raise
        if info is None:
            mode = inputs.intercept_mode(push.intercept)
            sketch = client.create(push.name, intercept=mode, **push.settings)
            notify(f"created the sketch {show(push.name)}, with intercept {show(mode)}")
        else:
            sketch = client.sketch(push.name)

        ledger = Ledger(sketch.receipts(PREFIX))
        _check_history(push, files, ledger)
        plans = ledger.plan(
            [file.identity for file in files],
            retract=push.retract,
            again=push.again and not push.retract,
            force=push.force,
        )
        _Sender(sketch, push, inputs, ledger, declares).send_all(files, plans)


def _check_settings(push: Push, info: SoundSketch) -> None:
    differing = [
        f"{name} {getattr(info.config, name)}, not {value}"
        for name, value in push.settings.items()
        if getattr(info.config, name) != value
    ]
    has_intercept = info.config.intercept != "none"
    if push.intercept not in (None, has_intercept):
        differing.append("an intercept" if has_intercept else "no intercept")
    if differing:
        raise ConflictError(
            f"the sketch {show(push.name)} exists already, and has {'; '.join(differing)}"
        )


def _declares(push: Push, inputs: Inputs, info: SoundSketch | None) -> bool:
    """Whether the rows are to be declared. It matters only where the sketch leaves that to us."""
    if info is None or info.config.intercept != "declared":
        if (
            info
            and info.config.intercept == "none"
            and inputs.intercept_mode(push.intercept) != "none"
        ):
            notify(f"the sketch {show(push.name)} has no intercept, so its fits will have none")
        return True
    if inputs.entry_fields:
        notify("the sketch's intercept counts declared rows only, and a log declares none")
    elif inputs.has_keys and push.declare is None:
        raise InputError(
            f"the sketch {show(push.name)} has a declared intercept, and cannot tell which keys "
            "it has seen; give --declare if these are all new rows, or --no-declare if none is"
        )
    return push.declare is not False


def _check_columns(
    inputs: Inputs, files: Sequence[Checked], info: SoundSketch | None, retract: bool
) -> None:
    if not any(file.counts for file in files):
        raise UnderdeterminedError(f"there is no {inputs.noun} to send")
    known = set() if info is None else set(info.columns)
    is_stacked = not inputs.has_keys and not inputs.are_all("svmlight", "mtx")
    for file in files:
        contents = file.contents
        new = [name for name in contents.columns if name not in known]
        if new and info is not None and info.fixed_columns:
            raise UnknownColumnError(
                f"{file.name}: the sketch {show(info.name)} has no column {listed(new)}; "
                f"its columns are fixed as {listed(info.columns)}"
            )
        if retract or not file.counts:
            continue
        if is_stacked and info is not None:
            encoded = tuple(f"{name}=" for name in contents.categories)
            absent = known.difference(contents.columns)
            if absent := {name for name in absent if not name.startswith(encoded)}:
                notify(f"{file.name} lacks {listed(sorted(absent))}, so its rows have zeros there")
            if known and (new := [name for name in new if not name.startswith(encoded)]):
                notify(f"{file.name} adds {listed(new)}, in which earlier rows have zeros")
        if inputs.selection.key is not None and (contents.report.missing or contents.report.bad):
            notify(f"{file.name}: a dropped row counts as zeros if another file has its key")


def _check_history(push: Push, files: Sequence[Checked], ledger: Ledger) -> None:
    """Refuse what would count rows twice, or take out rows that are not there."""
    ours = {file.identity.content for file in files}
    others = [other for other in ledger.others() if other.content not in ours]
    for file in files:
        identity = file.identity
        is_held = ledger.copies(identity, whole=True) or ledger.copies(identity, whole=False)
        if is_held or not file.counts or push.force or (push.again and not push.retract):
            continue
        if any(other.stored == identity.stored for other in others):
            advice = "give the flags that it was pushed with"
            if not push.retract:
                advice = "retract it with those flags first, or add these rows too with --again"
            raise ConflictError(
                f"{file.name} is in the sketch, but read with other flags; {advice}"
            )
        versions = [other for other in others if other.path == identity.path]
        if versions and push.retract:
            raise ConflictError(
                f"{file.name} has changed since it was pushed; "
                "only the file as it was then can be retracted"
            )
        if any(ledger.copies(version, whole=False) for version in versions):
            raise ConflictError(
                f"part of an earlier version of {file.name} is in the sketch; finish or retract "
                "that version first, or add these rows too with --again"
            )
        if versions:
            notify(f"{file.name} has changed since it was pushed; its earlier rows stay in as well")
    if push.retract and not push.force and not any(ledger.knows(f.identity) for f in files):
        raise ConflictError(
            f"the sketch {show(push.name)} has no record of {files[0].name}; if the rows came in "
            "by a merge, --force takes them out"
        )


@dataclasses.dataclass
class _Sender:
    sketch: RemoteSketch
    push: Push
    inputs: Inputs
    ledger: Ledger
    declares: bool
    acknowledged: int = 0
    """How many of the current file's requests the server has answered."""

    def send_all(self, files: Sequence[Checked], plans: Sequence[list[Receipt]]) -> None:
        for place, (file, plan) in enumerate(zip(files, plans, strict=True)):
            if not plan:
                self._report_nothing(file)
                continue
            self.acknowledged, started = 0, time.monotonic()
            try:
                self._send(file, plan)
            except (SketchError, OSError, KeyboardInterrupt) as error:
                done = [each for each, sent in zip(files[:place], plans, strict=False) if sent]
                for line in self._account(file, plan, done, files[place + 1 :], error):
                    if isinstance(error, KeyboardInterrupt):
                        notify(line)
                    else:
                        error.add_note(line)
                raise
            self._report(file, plan, time.monotonic() - started)

    def _send(self, file: Checked, plan: list[Receipt]) -> None:
        receipts = {receipt.batch: receipt for receipt in plan}
        label = f"{'retracting' if self.push.retract else 'pushing'} {file.name}"
        units = counted(0, self.inputs.noun).split()[1]
        batches = self.inputs.read(file.contents, file.first_key(plan[0].copy), BATCH_ROWS)
        with progress(label, _count(file, plan), units) as advance:
            sent = 0
            for number, batch in enumerate(batches):
                if number not in receipts:
                    continue
                if digest(batch, self.inputs.has_keys) != file.digests[number]:
                    break
                self._apply(batch, str(receipts[number]))
                self.acknowledged, sent = self.acknowledged + 1, sent + file.counts[number]
                advance(sent)
                if self.acknowledged == len(plan):
                    return
        raise InputError(f"{file.name} changed while it was being sent; put it back as it was")

    def _apply(self, batch: Batch, key: str) -> None:
        sketch, retract = self.sketch, self.push.retract
        if isinstance(batch, RowBatch):
            change = sketch.remove_rows if retract else sketch.add_rows
            change(
                batch.keys, batch.values, batch.columns, declare=self.declares, idempotency_key=key
            )
        else:
            apply = sketch.retract if retract else sketch.update
            apply(batch.keys, batch.columns, batch.values, idempotency_key=key)

    def _report(self, file: Checked, plan: list[Receipt], seconds: float) -> None:
        count, total = _count(file, plan), sum(file.counts)
        amount, name = counted(count, self.inputs.noun), show(self.push.name)
        action = f"retracted {amount} from" if self.push.retract else f"pushed {amount} to"
        rest = ""
        if count < total:
            state = "not in it" if self.push.retract else "in it already"
            rest = f"; the other {total - count:,} were {state}"
        say(f"{file.name}: {action} {name} in {seconds:.1f} s ({count / seconds:,.0f}/s){rest}")

    def _report_nothing(self, file: Checked) -> None:
        name = show(self.push.name)
        if not file.counts:
            return
        if not self.push.retract:
            advice = "" if self.push.again else "; --again sends it once more"
            say(f"{file.name}: already complete in {name}, so nothing was sent{advice}")
        elif self.ledger.knows(file.identity):
            say(f"{file.name}: already retracted from {name}, so nothing was sent")
        else:
            say(f"{file.name}: never pushed to {name}, so nothing was sent")

    def _account(
        self,
        file: Checked,
        plan: list[Receipt],
        done: Sequence[Checked],
        waiting: Sequence[Checked],
        error: BaseException,
    ) -> list[str]:
        """What a command that stopped has applied, and how to finish or undo it."""
        retract, noun = self.push.retract, self.inputs.noun
        left, total = _count(file, plan[self.acknowledged :]), sum(file.counts)
        state = "are still in the sketch" if retract else "are in the sketch"
        lines = [
            f"{file.name}: {left if retract else total - left:,} of {counted(total, noun)} {state}."
        ]
        is_refusal = (
            isinstance(error, InputError | OSError)
            or 400 <= (getattr(error, "status", 0) or 0) < 500
        )
        if not is_refusal and left:
            next_count = counted(file.counts[plan[self.acknowledged].batch], noun)
            lines.append(f"The next {next_count} may have been applied too, with no answer.")
        if waiting:
            lines.append(f"Not started: {', '.join(each.name for each in waiting)}.")
        lines.append("To finish, run the same command again. Nothing will count twice.")
        touched = [*done, *([file] if left < total or not is_refusal else [])]
        if touched:
            names = ", ".join(each.name for each in touched)
            lines.append(
                f"To undo, run it {'without' if retract else 'with'} --retract on {names}."
            )
        return lines


def _count(file: Checked, plan: Sequence[Receipt]) -> int:
    return sum(file.counts[receipt.batch] for receipt in plan)
