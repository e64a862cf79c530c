"""Speed, mixing and memory. ``python -m benchmarks --help`` lists the parts."""
