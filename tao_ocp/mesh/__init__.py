"""Gmsh files and boxes to a distributed mesh with named groups."""

from tao_ocp.mesh.build import build_mesh
from tao_ocp.mesh.mesh import Block, Mesh, Selection
from tao_ocp.mesh.numbering import Numbering

__all__ = ["Block", "Mesh", "Numbering", "Selection", "build_mesh"]
