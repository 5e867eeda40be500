"""The reference page says what the code does."""

import re
import tomllib
from pathlib import Path

from tao_ocp.problem import build_problem, json_schema, limits, parse_value
from tao_ocp.problem.formulas.operations import ALIASES, FUNCTIONS

PAGE = (Path(__file__).parents[2] / "docs" / "problem-file.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", PAGE, re.MULTILINE))
SCHEMA = json_schema()


def schema_keys(table, prefix=""):
    """The entries of the schema that hold values, by dotted key."""
    keys = {}
    for name, entry in table["properties"].items():
        if inner := re.search(r"#/\$defs/(\w+)", str(entry)):
            keys |= schema_keys(SCHEMA["$defs"][inner[1]], f"{prefix}{name}.")
        else:
            keys[prefix + name] = entry
    return keys


def documented_keys():
    """The default and the meaning in each row of a table of keys, by dotted key."""
    keys = {}
    for heading, text in SECTIONS.items():
        table = re.fullmatch(r"`\[+([a-z_.]+)\]+`", heading)
        if table or heading == "Top level":
            for name, default, meaning in re.findall(r"^\| `([a-z_.]+)` \|(.*?)\|(.*)\|$", text, re.MULTILINE):
                keys[f"{table[1]}.{name}" if table else name] = default.strip(), meaning
    return keys


def test_keys_defaults_and_choices_match_the_schema():
    documented, expected = documented_keys(), schema_keys(SCHEMA)
    # A sensor's file takes the keys of data, which are listed once.
    documented = {
        key.replace("data", "sensors"): row
        for key, row in documented.items()
        if key.replace("data", "sensors") in expected
    } | documented
    assert documented.keys() == expected.keys()
    for key, entry in expected.items():
        default, meaning = documented[key]
        if entry["default"] not in (None, {}):
            assert str(parse_value(default.strip("`"))) == str(entry["default"]), key
        for option in entry.get("anyOf", [entry]):
            assert all(f'`"{choice}"`' in meaning for choice in option.get("enum", [])), key


def test_every_function_is_listed():
    assert {*FUNCTIONS, *ALIASES} <= set(re.findall(r"\w+", SECTIONS["Formulas"]))


def test_the_limits_are_the_stated_ones():
    stated = re.findall(r"\| ([0-9,]+) \|$", SECTIONS["Limits"], re.MULTILINE)
    actual = [value for name, value in vars(limits).items() if name.isupper()]
    assert [int(number.replace(",", "")) for number in stated] == actual


def test_the_opening_example_loads():
    example = re.search(r"```toml\n(.*?)```", PAGE, re.DOTALL)[1]
    assert build_problem(tomllib.loads(example)).shorthand.control.alpha == 1e-4
