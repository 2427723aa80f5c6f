"""Times and memory, measured beside other solvers in one run. See docs/performance.md."""
