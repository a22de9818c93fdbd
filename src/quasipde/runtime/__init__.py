"""What every layer stands on: errors, compiled kernels, threads, memory and ranks."""
