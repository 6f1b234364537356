"""`python -m sketchd`."""

from sketchd._command import main

main()
