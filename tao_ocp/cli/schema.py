"""The command `schema`."""


def schema() -> None:
    """Print the JSON Schema of a problem file, for editors.

    Save it with `tao-ocp schema > schema.json`. Editors that use Taplo then complete and check a problem file
    whose first line is `#:schema ./schema.json`.
    """
    import json

    from tao_ocp.problem import json_schema

    print(json.dumps(json_schema(), indent=2))
