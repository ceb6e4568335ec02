"""MPI, PETSc and the machine: what every collective part stands on."""
