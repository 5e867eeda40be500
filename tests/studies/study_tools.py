"""Studies in this process."""

from mpi4py import MPI

from tao_ocp.runs.execution import RunOptions
from tao_ocp.studies.convergence import gather
from tao_ocp.studies.plan import plan_study
from tao_ocp.studies.runner import StudyListener, carry_out
from tao_ocp.studies.variation import read_variations

WORLD = MPI.COMM_WORLD
TINY = ("mesh.cells=3", "time.steps=2")


def planned(source, folder, *vary, settings=TINY):
    return plan_study(str(source), settings, read_variations(vary), folder, WORLD)


def outcomes_of(study, listener=None):
    return carry_out(study.members, WORLD, RunOptions(), listener or StudyListener())


def studied(source, folder, *vary, settings=TINY):
    study = planned(source, folder, *vary, settings=settings)
    return gather(study, outcomes_of(study), WORLD)
