"""The program behind scripts/reproduce-papers: one study for each table."""

import argparse
import sys
from itertools import groupby
from pathlib import Path

from catalogue import SERIES

from tao_ocp.cli import failures, runtime
from tao_ocp.cli.progress import terminal_columns


def reproduce(folder: Path, *, full: bool) -> bool:
    """Whether every run converged."""
    comm = runtime.start()
    from comparison import last_orders, side_by_side

    from tao_ocp.parallel import on_root
    from tao_ocp.problem import examples
    from tao_ocp.runs.execution import RunOptions
    from tao_ocp.studies.convergence import gather
    from tao_ocp.studies.output import prepare_folder, write_study
    from tao_ocp.studies.plan import plan_study
    from tao_ocp.studies.progress import StudyProgress
    from tao_ocp.studies.runner import carry_out

    def table_of(name: str):
        series = SERIES[name]
        levels = series.levels if full else series.quick
        variations = {key: tuple(map(str, values[:levels])) for key, values in series.vary.items()}
        settings = [f"{key}={value}" for key, value in series.settings.items()]
        study = plan_study(str(examples()[series.example]), settings, variations, folder / name, comm)
        on_root(comm, lambda: prepare_folder(study.folder))
        progress.note(f"{name} ({list(SERIES).index(name) + 1} of {len(SERIES)})")
        record = gather(study, carry_out(study.members, comm, RunOptions(), progress), comm)
        on_root(comm, lambda: write_study(study.folder, record, report=True))
        verdicts.append(record["converged"])
        return (last_orders if series.paper_orders else side_by_side)(series, record)

    verdicts: list[bool] = []
    plain, markdown = [], []
    with StudyProgress(comm, terminal_columns()) as progress:
        for source, names in groupby(SERIES, lambda name: SERIES[name].source):
            authors, _, title = source.partition(": ")
            tables = [table_of(name) for name in names]
            plain += [f"== {source}", *(table.as_plain() for table in tables)]
            markdown += [f"## {authors}", f"*{title}*", *(table.as_markdown() for table in tables)]
    on_root(comm, lambda: (folder / "papers.md").write_text("\n\n".join(markdown) + "\n", encoding="utf-8"))
    legend = (
        '"paper" is the published value, and "check" that of an independent solver of the same discrete problem.\n'
        f"These tables are in {folder / 'papers.md'}, and each has a folder beside it with its runs and its plot."
    )
    progress.note("\n" + "\n\n".join([*plain, legend]))
    return all(verdicts)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        prog="scripts/reproduce-papers [-n RANKS]", description="The tables of four papers, beside the published ones."
    )
    parser.add_argument("--full", action="store_true", help="go on to the papers' finest levels")
    parser.add_argument(
        "-o", "--output", type=Path, default="papers-result", metavar="FOLDER", help="default: papers-result"
    )
    arguments = parser.parse_args()
    with failures.reported():
        converged = reproduce(arguments.output, full=arguments.full)
    sys.exit(failures.Status.SOLVED if converged else failures.Status.NOT_CONVERGED)
