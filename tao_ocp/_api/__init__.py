"""The public Python interface, behind the names in `tao_ocp` itself."""
