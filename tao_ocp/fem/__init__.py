"""Elements, quadrature, and assembly into PETSc matrices and nodal vectors."""
