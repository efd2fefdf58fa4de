"""What the solvers may ask of a backend, and what follows from that for any array library."""
