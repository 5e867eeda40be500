import pytest
from study_tools import outcomes_of, planned

from tao_ocp.errors import InputError
from tao_ocp.studies.output import prepare_folder
from tao_ocp.studies.variation import read_variations


@pytest.mark.parametrize(
    "values",
    [
        ("4", "8"),
        ("[4, 8]", "[8, [16, 2]]"),
        ("max(x, y)", "min(x, 1)"),
        ("{ a = 1, b = 2 }", "3"),
        ('"a,\\"b]"', "'c,(d'"),
        ("x <= 1", "x == 2"),
    ],
)
def test_values_are_split_at_the_outer_commas(values):
    assert read_variations([f" key = {' , '.join(values)}"]) == {"key": values}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "is missing"),
        (["mesh.cells"], "missing"),
        (["=1,2"], "missing"),
        (["a=1,,2"], "missing"),
        (["a=1"], "only one value"),
        (["a=[1,2"], "left open"),
        (["a=(1],2"], "left open"),
        (["a='1,2"], "left open"),
        (["a=1,2", "a=3,4"], "twice"),
        (["a=1,2", "b=1,2,3"], "a has 2, b has 3"),
        (["a=1,2,1", "b=3,3,3"], "runs 0 and 2"),
    ],
)
def test_bad_variations_are_refused_with_a_hint(arguments, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read_variations(arguments)
    assert all(fault.hint for fault in caught.value.faults)


def test_the_faults_of_all_runs_come_together_and_once(tmp_path):
    with pytest.raises(InputError) as caught:
        planned("heat-smooth", tmp_path, "mesh.cells=2,0,4", "control.space=P0,P0,P7", "time.stepz=1,2,3")
    assert sorted(fault.key for fault in caught.value.faults) == [
        "control.space (run 2)",
        "mesh.cells (run 1)",
        "time.stepz",
    ]


@pytest.mark.mpi
def test_a_fault_that_only_the_mesh_shows_is_found_before_any_solve(shared_path):
    study = planned("bench-heat", shared_path, "objective.on=domain,xmin,nowhere")
    with pytest.raises(InputError, match=r"objective\.on \(run 2\)"):
        outcomes_of(study)
    assert not list(shared_path.iterdir())


def test_every_run_has_a_folder_of_its_own_inside_the_study(tmp_path):
    titles = ["a/b", "a*b", "a-b", "../../x", "é", "y" * 300, "y" * 301]
    folders = [member.folder for member in planned("heat-smooth", tmp_path, f"title={','.join(titles)}").members]
    assert len(set(folders)) == len(titles)
    assert all(folder.parent == tmp_path and len(folder.name) < 100 for folder in folders)


@pytest.mark.parametrize("name", ["study.tex", "study.json", "report.html"])
def test_a_users_own_file_is_not_replaced(tmp_path, name):
    (tmp_path / name).write_text("[]")
    with pytest.raises(InputError, match=name):
        prepare_folder(tmp_path)
    with pytest.raises(InputError, match="cannot write"):
        prepare_folder(tmp_path / name)
