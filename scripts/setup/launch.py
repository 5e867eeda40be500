"""launch.py RANKS ARGUMENT...: run this Python with those arguments, under its stack's MPI launcher."""

import json
import os
import shlex
import signal
import sys

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
# What --quiet sets in version 4. Version 5 refuses that option.
QUIET_OPEN_MPI = "OMPI_MCA_orte_execute_quiet=1"
# Any of these means that a scheduler or an outer launcher may have given us several machines.
NOT_LOCAL = ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "PE_HOSTFILE", "PMIX_RANK", "PMI_RANK")


def default_launcher(stack: dict[str, str]) -> str:
    if not stack["launcher"]:
        return ""
    words = [stack["launcher"]]
    if stack["mpi"] == "openmpi":
        # A process that has initialised MPI alone leaves these to its children, and they break the launcher.
        words = ["env", "-u", "OMPI_MCA_ess", "-u", "OMPI_MCA_pmix", QUIET_OPEN_MPI, *words]
        words += ["--oversubscribe", "--bind-to", "none"]
        words += ["--allow-run-as-root"] if os.geteuid() == 0 else []
    return shlex.join(words)


def local_settings(mpi: str, ranks: int) -> dict[str, str]:
    if mpi == "mpich":
        # A waiting rank otherwise spins on the core that the rank it waits for needs.
        cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
        return {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"} if ranks > cores else {}
    if "OMPI_MCA_mtl" in os.environ or os.path.exists(os.path.expanduser("~/.openmpi/mca-params.conf")):
        return {}
    # On one machine there is no network to probe, and a single rank needs no daemon.
    return {"OMPI_MCA_pml": "ob1", "OMPI_MCA_btl": "self,vader", "OMPI_MCA_ess_singleton_isolated": "1"}


def main() -> None:
    ranks, command = int(sys.argv[1]), [sys.executable, *sys.argv[2:]]
    environment = os.path.dirname(os.path.dirname(sys.executable))
    with open(os.path.join(environment, "stack.json")) as file:
        stack = json.load(file)
    # Container images often set this, and every start would compile SciPy and SymPy anew.
    # With the bytecode kept in the environment, the sources stay as clean as was asked.
    if os.environ.pop("PYTHONDONTWRITEBYTECODE", None):
        os.environ.setdefault("PYTHONPYCACHEPREFIX", os.path.join(environment, "bytecode"))
    ours = default_launcher(stack)
    launcher = os.environ["TAO_OCP_MPIEXEC"] = os.environ.get("TAO_OCP_MPIEXEC") or ours
    local = launcher == ours and not any(name in os.environ for name in NOT_LOCAL)
    for name, value in (ONE_THREAD | (local_settings(stack["mpi"], ranks) if local else {})).items():
        os.environ.setdefault(name, value)

    if ranks > 1:
        if not launcher:
            sys.exit(f"tao_ocp: found no launcher for this MPI ({stack['mpi']}); set TAO_OCP_MPIEXEC")
        command = [*shlex.split(launcher), "-n", str(ranks), *command]
    try:
        if ranks > 1 and local:
            sys.path.append(os.path.dirname(__file__))
            from supervise import supervise

            # MPICH's launcher starts the ranks through a proxy.
            sys.exit(supervise(command, depth=1 if stack["mpi"] == "openmpi" else 2))
        signal.signal(signal.SIGPIPE, signal.SIG_DFL)
        os.execvp(command[0], command)
    except OSError as error:
        sys.exit(f"tao_ocp: cannot start {command[0]}: {error.strerror}")


if __name__ == "__main__":
    main()
