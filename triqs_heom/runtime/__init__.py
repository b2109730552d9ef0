"""What a solve needs of the machine: a deadline, memory, threads, MPI and compiled kernels."""
