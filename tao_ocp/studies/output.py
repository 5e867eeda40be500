"""The files of a study folder, beside the folders of its runs."""

import json
import os
import tempfile
from pathlib import Path

from tao_ocp.errors import OutputError, input_error
from tao_ocp.results import layout, tables
from tao_ocp.results.folder import flush
from tao_ocp.studies.convergence import Record
from tao_ocp.studies.markup import markdown
from tao_ocp.studies.tabulation import readable_tables, remarks, wide_table

RECORD = "study.json"
# The record comes first: it marks the others as a study's own.
FILES = (RECORD, "study.csv", "study.md", "study.tex", "study.svg", "study.pdf", layout.REPORT)


def prepare_folder(folder: Path) -> None:
    """Before any run: refuse a folder that cannot be written, or where a file of the user's would be replaced."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        cause = f"cannot write into {folder}: {error.strerror}"
        raise input_error("output folder", cause, "choose another with -o FOLDER") from None
    if (found := [name for name in FILES if os.path.lexists(folder / name)]) and not _holds_a_study(folder):
        cause = f"{folder} holds no earlier study, but has a file {found[0]} that a study would replace"
        raise input_error("output folder", cause, "choose another with -o FOLDER, or move the file")


def write_study(folder: Path, record: Record, *, report: bool) -> None:
    """All files are complete before the first replaces an earlier one."""
    try:
        with tempfile.TemporaryDirectory(prefix=".writing-", dir=folder) as staging:
            _write_files(Path(staging), record, report)
            for name in FILES:
                if (written := Path(staging, name)).exists():
                    flush(written)
                    written.replace(folder / name)
                else:
                    (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise OutputError(f"could not write the tables into {folder}: {error}. The runs are kept.") from error


def _holds_a_study(folder: Path) -> bool:
    try:
        return bool(json.loads((folder / RECORD).read_text(encoding="utf-8"))["command"] == "study")
    except (OSError, ValueError, LookupError, TypeError):
        return False


def _write_files(folder: Path, record: Record, report: bool) -> None:
    from tao_ocp.studies.page import page
    from tao_ocp.studies.plot import draw

    tables.write_json(folder / RECORD, record)
    tables.write_csv(folder / "study.csv", *wide_table(record))
    pictures, readable = draw(record, ("svg", "pdf")), readable_tables(record)
    for form, picture in pictures.items():
        (folder / f"study.{form}").write_bytes(picture)
    texts = {
        "study.md": [
            f"# {markdown(record['title'])}",
            *map(markdown, remarks(record)),
            *(table.as_markdown() for table in readable),
            "![The tables as charts](study.svg)",
        ],
        "study.tex": [table.as_latex() for table in readable],
    }
    if report:
        texts[layout.REPORT] = [page(record, pictures["svg"])]
    for name, paragraphs in texts.items():
        (folder / name).write_text("\n\n".join(paragraphs) + "\n", encoding="utf-8")
