"""Each case beside its peer. `make bench` runs them all and writes docs/benchmarks.md."""
