"""The result folder: summary, history, fields and checkpoints. Reading it needs neither PETSc nor MPI."""
