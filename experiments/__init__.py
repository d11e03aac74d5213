"""The paper's evaluation, the capacity planner and the benchmarks."""
