"""The benchmarks. Run `python -m experiments.benchmarks --help` from the project's root."""
