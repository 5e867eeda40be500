import pytest
from study_tools import TINY, WORLD, outcomes_of, planned

from tao_ocp.errors import Interrupted
from tao_ocp.problem import examples
from tao_ocp.runs.execution import RunOptions
from tao_ocp.runs.interrupts import Interrupts
from tao_ocp.studies.runner import StudyListener, carry_out


def kept(*arguments, **options):
    return [outcome.kept for outcome in outcomes_of(planned(*arguments, **options))]


@pytest.mark.slow
def test_only_new_changed_or_damaged_runs_are_made(tmp_path):
    example = "heat-smooth", tmp_path
    assert kept(*example, "mesh.cells=3,4") == [False, False]
    assert kept(*example, "mesh.cells=2,3,4", settings=(*TINY, "title=renamed")) == [False, True, True]
    (tmp_path / "run-3" / "summary.json").write_text("{")
    assert kept(*example, "mesh.cells=2,3") == [True, False]
    for change in ("objective.alpha=2", "solver.tolerance=1e-3"):
        first = planned(*example, "mesh.cells=2,3", settings=(*TINY, "objective.alpha=2", change)).members[:1]
        assert not carry_out(first, WORLD, RunOptions(), StudyListener())[0].kept


def test_a_changed_data_file_counts_as_a_changed_problem(tmp_path):
    problem, data = tmp_path / "measured.toml", tmp_path / "level.csv"
    problem.write_text(examples()["bench-heat"].read_text() + '\n[data]\nlevel = { file = "level.csv", column = "T" }')
    arguments, settings = (problem, tmp_path / "out", "mesh.cells=2,3"), (*TINY, "objective.target=level")
    for last, expected in ((1, False), (1, True), (2, False)):
        data.write_text(f"t,T\n0,0\n1,{last}\n")
        assert kept(*arguments, settings=settings) == [expected] * 2


class StopInSecondRun(StudyListener, Interrupts):
    """As if the wall limit came after the second run's first iteration."""

    index, notes = 0, ()

    def starting(self, member):
        self.index = member.index

    def iteration(self, record):
        if self.index == 1 and record.iteration == 1:
            self._deadline = 0.0
        return False

    def note(self, text):
        self.notes += (text,)


@pytest.mark.mpi
@pytest.mark.parametrize(("alpha", "resumes"), [("1e-3", True), ("1e-2", False)])
@pytest.mark.slow
def test_an_interrupted_study_goes_on_where_it_stopped(shared_path, alpha, resumes):
    def study(alpha):
        return planned("bench-heat", shared_path, "mesh.cells=3,4", settings=(*TINY, f"objective.alpha={alpha}"))

    stopper = StopInSecondRun()
    with pytest.raises(Interrupted, match=r"in run 1\. The same command"):
        carry_out(study("1e-3").members, WORLD, RunOptions(interrupts=stopper), stopper)
    outcomes = outcomes_of(study(alpha), listener := StopInSecondRun())
    assert [outcome.kept for outcome in outcomes] == [resumes, False]
    assert all(outcome.converged for outcome in outcomes)
    assert any("resuming from" in note for note in listener.notes) == resumes
