"""Benchmarks of sklearn-asaga. Run them from the repository's root with ``python -m``."""
