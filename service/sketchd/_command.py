"""The `sketchd` command."""

import argparse
import importlib.metadata
import sys
from pathlib import Path
from typing import Any, NoReturn

from pydantic import ByteSize, ValidationError

from sketchcore import SketchError
from sketchd._process import tune_process
from sketchd._settings import Settings


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sketchd",
        usage="sketchd [options]\n       sketchd backup FOLDER [--data-dir DIR]",
        description="Serve live regressions on sketches of changing tables.",
        epilog="Each option is also a variable: --data-dir is SKETCHD_DATA_DIR.",
        allow_abbrev=False,
        argument_default=argparse.SUPPRESS,
    )
    version = importlib.metadata.version("sketchd")
    parser.add_argument("--version", action="version", version=f"sketchd {version}")
    for name, field in Settings.model_fields.items():
        default = field.default
        if isinstance(default, ByteSize):
            default = default.human_readable().replace(".0", "")
        text = f"{field.description} (default: {default})" if default else field.description
        options: dict[str, Any] = {"metavar": name.rpartition("_")[2].upper()}
        if field.annotation is bool:
            options = {"action": "store_true"}
        parser.add_argument(_flag(name), help=text, **options)
    commands = parser.add_subparsers(dest="command", title="commands", prog="sketchd", metavar="")
    summary = "copy the data folder, even while a server is using it"
    backup = commands.add_parser("backup", help=summary, description=summary)
    backup.add_argument("folder", type=Path, help="a new folder, which becomes a data folder")
    backup.add_argument("--data-dir", default=argparse.SUPPRESS, help="the folder to copy")
    return parser


def _fail(message: str) -> NoReturn:
    sys.exit(f"sketchd: {message}")


def _back_up(settings: Settings, folder: Path) -> None:
    from sketchd.storage import back_up

    faults = back_up(settings.data_dir, folder)
    print(f"backed up {len(faults)} sketch{'' if len(faults) == 1 else 'es'} to {folder}")
    if damaged := [f"{name!r}: {fault}" for name, fault in faults.items() if fault]:
        _fail(f"some are damaged, in the data folder and in the copy: {'; '.join(damaged)}")


def _serve(settings: Settings) -> None:
    tune_process()
    from sketchcore._kernels import expect_compiling

    expect_compiling()
    from sketchd._server import serve

    serve(settings)


def main() -> None:
    """Serve, or take a backup."""
    arguments = vars(_parser().parse_args())
    command, folder = arguments.pop("command", None), arguments.pop("folder", None)
    try:
        settings = Settings(**arguments)
    except ValidationError as error:
        # pydantic's own message would repeat the values, and so a token.
        first = error.errors()[0]
        place = "".join(f"{_flag(str(name))}: " for name in first["loc"][:1])
        _fail(place + first["msg"].removeprefix("Value error, "))
    try:
        if command == "backup":
            _back_up(settings, folder)
        else:
            _serve(settings)
    except SketchError as error:
        _fail(str(error))
    except KeyboardInterrupt:
        sys.exit(130)
