"""What the command makes of its inputs, without an estimate."""

import json

import pandas as pd
from findings import warned

from aeq_odpfe.inputs.gathering import inputs_of_job
from aeq_odpfe.settings.validation import make_settings


def inputs_of(case, **options):
    values = {"project": case.folder, "matrix": "prior", "through_centroids": case.through}
    return inputs_of_job(make_settings(values | options))


def as_read(case, counts=None, **options):
    """Each observation's count by its site, with its class if it has one."""
    table = inputs_of(case, counts=counts, **options).observations.table
    names = table["site"] + (" " + table["class"]).replace(" all", "")
    assert names.is_unique
    return dict(zip(names, table["count"], strict=True))


def warnings_of(case, *flags, **inputs):
    status, out, err = case.command("check", "--json", *flags, **inputs)
    assert status == 0, err
    return "\n".join(json.loads(out)["warnings"])


def warnings_in(case, *flags, **inputs):
    status, out, err = case.command("check", "--json", *flags, **inputs)
    assert status == 0, err
    return warned(out)


def table(text):
    """From lines with spaces between the cells, and _ for a blank."""
    header, *rows = (line.split() for line in text.strip().splitlines())
    return pd.DataFrame(rows, columns=header).replace("_", "")
