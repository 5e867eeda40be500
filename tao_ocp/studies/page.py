"""A study as one HTML page that needs no other file."""

import base64
from html import escape

from tao_ocp.studies.convergence import Record
from tao_ocp.studies.tabulation import readable_tables, remarks

_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff; max-width: 66rem; margin: 2rem auto;
       padding: 0 1rem; }
h1 { font-size: 1.5rem; }
img { max-width: 100%; }
section { overflow-x: auto; margin: 1.5rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
caption { text-align: left; font-weight: 600; white-space: nowrap; }
th, td { text-align: right; padding: .2rem .7rem; border-bottom: 1px solid #d8dee4; white-space: nowrap; }
th { background: #f3f5f7; }
.remark { border-left: 4px solid #b42318; background: #fef3f2; padding: .4rem .8rem; }
</style>"""


def page(record: Record, svg: bytes) -> str:
    title, runs = escape(record["title"]), record["runs"]
    summary = (
        f"A study over {', '.join(runs[0]['values'])}: {sum(run['converged'] for run in runs)} of {len(runs)} runs"
    )
    fixed = f" All have {', '.join(record['settings'])}." if record["settings"] else ""
    picture = base64.b64encode(svg).decode()
    parts = [
        _HEAD,
        f"<title>{title}</title>",
        f"<h1>{title}</h1>",
        f"<p>{escape(summary)} converged.{escape(fixed)}</p>",
        *(f'<p class="remark">{escape(remark)}</p>' for remark in remarks(record)),
        f'<img alt="The tables below as charts" src="data:image/svg+xml;base64,{picture}">',
        *(f"<section>{table.as_html()}</section>" for table in readable_tables(record)),
        "</html>\n",
    ]
    return "\n".join(parts)
