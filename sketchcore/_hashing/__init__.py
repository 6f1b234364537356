"""The hash functions. They are part of the stored format: see docs/format.md."""
