"""What the command makes of its inputs, without an estimate."""

import pandas as pd
from findings import warned

from aeq_odpfe.core.validation import make_settings
from aeq_odpfe.read.inputs import inputs_of_job


def inputs_of(case, **options):
    """The tests' counts are any numbers that tell the rows apart, so their scale is stated."""
    values = {"project": case.folder, "matrix": "prior", "through_centroids": case.through}
    if any(options.get(key) is not None for key in ("counts", "turns", "link_totals")):
        values["count_factor"] = 1
    return inputs_of_job(make_settings(values | options))


def as_read(case, counts=None, **options):
    """Each observation's count by its site, with its class if it has one."""
    table = inputs_of(case, counts=counts, **options).observations.table
    names = table["site"] + (" " + table["class"]).replace(" all", "")
    assert names.is_unique
    return dict(zip(names, table["count"], strict=True))


def warnings_in(case, *flags, **inputs):
    status, out, err = case.command("check", "--json", *flags, **inputs)
    assert status == 0, err
    return warned(out)


def table(text):
    """From lines with spaces between the cells, and _ for a blank."""
    header, *rows = (line.split() for line in text.strip().splitlines())
    return pd.DataFrame(rows, columns=header).replace("_", "")
