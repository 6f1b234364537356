#!/bin/sh
# numba reads its cache only from a folder that it can write to, so the kernels that were compiled
# with the image are copied to the volume. Kernels for another processor are added there, once.
mkdir -p "$SKETCHD_CACHE_DIR" && cp -Ru /opt/sketchd/kernels/. "$SKETCHD_CACHE_DIR"
exec sketchd "$@"
