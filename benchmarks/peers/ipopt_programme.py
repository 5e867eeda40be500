"""Ipopt, through CasADi, on the pickled quadratic programme that is named. The last line of output is JSON."""

import json
import pickle
import sys
import time
from pathlib import Path

import casadi

given = pickle.loads(Path(sys.argv[1]).read_bytes())
hessian, rows = (casadi.DM(given[name].sorted_indices()) for name in ("hessian", "rows"))
x, factor = casadi.MX.sym("x", hessian.shape[0]), casadi.MX.sym("factor")
none, multipliers = casadi.MX.sym("none", 0), casadi.MX.sym("multipliers", rows.shape[0])
# Ipopt's tolerance is absolute, and the optimum may be a millionth of the first objective.
scale = 1e4 / given["constant"]
objective = scale * (casadi.bilin(hessian, x, x) / 2 + casadi.dot(given["gradient"], x) + given["constant"])
options = {
    "ipopt": {"tol": 1e-8, "mu_strategy": "adaptive", "bound_relax_factor": 0, "print_level": 0, "sb": "yes"},
    "print_time": False,
    # The matrices are handed over, so that no time goes into differentiation.
    "jac_g": casadi.Function("jacobian", [x, none], [rows @ x, casadi.MX(rows)]),
    "hess_lag": casadi.Function("hessian", [x, none, factor, multipliers], [factor * scale * casadi.triu(hessian)]),
}
solver = casadi.nlpsol("programme", "ipopt", {"x": x, "f": objective, "g": rows @ x}, options)
started = time.perf_counter()
found = solver(x0=0, lbx=given["lower"], ubx=given["upper"], lbg=0, ubg=0)
print(json.dumps({"objective": float(found["f"]) / scale, "seconds": time.perf_counter() - started}))
