"""The papers' experiments, each claim beside what is measured."""
