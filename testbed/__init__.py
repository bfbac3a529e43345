"""What tests and benchmarks share: simulated signals, rivals, and real servers on loopback."""
