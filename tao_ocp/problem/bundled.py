"""The example problems that come with the package."""

from pathlib import Path


def examples() -> dict[str, Path]:
    """The file of each example, by name."""
    package = Path(__file__).resolve().parent.parent
    in_wheel = package / "_bundled" / "examples"
    folder = in_wheel if in_wheel.is_dir() else package.parent / "examples"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}
