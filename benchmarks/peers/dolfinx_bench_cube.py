"""`bench-cube` in dolfinx-adjoint: `bench-heat` in 3D, with one factorisation by MUMPS for the whole run."""

import dolfinx_common as common
import protocol
from dolfinx_bench_heat import optimise

if __name__ == "__main__":
    args = protocol.command_line(__doc__, size=32).parse_args()
    protocol.measure(
        lambda record: optimise(args.cells, args.steps, dim=3, options=common.SUPERNODAL, record=record), args.optimum
    )
