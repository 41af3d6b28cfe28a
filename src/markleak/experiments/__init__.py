"""Studies built on the public functions: audit, reproduction and benchmarks."""
