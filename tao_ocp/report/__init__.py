"""The page report.html, made from a stored result alone. Needs neither PETSc nor MPI."""

from tao_ocp.report.page import write_report

__all__ = ["write_report"]
