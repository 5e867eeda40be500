"""launch.py RANKS ARGUMENT...: run this Python with those arguments, under the stack's own MPI launcher."""

import json
import os
import shlex
import signal
import sys

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
SCHEDULERS = ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "PE_HOSTFILE")

# On one machine there is no network to probe, and a single rank needs no daemon.
LOCAL_OPEN_MPI = {
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_ess_singleton_isolated": "1",
}


def default_launcher(stack):
    if stack["launcher"] is None:
        return []
    words = [stack["launcher"]]
    if stack["mpi"] == "openmpi":
        words += ["--quiet", "--oversubscribe", "--bind-to", "none"]
        words += ["--allow-run-as-root"] if os.geteuid() == 0 else []
    return words


def main():
    ranks, command = int(sys.argv[1]), [sys.executable, *sys.argv[2:]]
    with open(os.path.join(os.path.dirname(sys.executable), "..", "stack.json")) as file:
        stack = json.load(file)
    ours = shlex.join(default_launcher(stack))
    launcher = os.environ["TAO_OCP_MPIEXEC"] = os.environ.get("TAO_OCP_MPIEXEC") or ours
    local = launcher == ours and not any(name in os.environ for name in SCHEDULERS)
    defaults = ONE_THREAD | (LOCAL_OPEN_MPI if local and stack["mpi"] == "openmpi" else {})
    for name, value in defaults.items():
        os.environ.setdefault(name, value)
    if ranks > 1:
        command = [*shlex.split(launcher), "-n", str(ranks), *command]
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    os.execvp(command[0], command)


if __name__ == "__main__":
    main()
