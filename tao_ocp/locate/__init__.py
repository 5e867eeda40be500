"""Finding the cell that holds a point, and the point's place in it. Needs neither PETSc nor MPI."""
