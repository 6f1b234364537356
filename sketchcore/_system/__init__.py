"""What the interpreter and the file system do for us. It loads no library."""

from sketchcore._system.files import flush, replacing, sync
from sketchcore._system.lazy import export_lazily, if_imported

__all__ = ["export_lazily", "flush", "if_imported", "replacing", "sync"]
