"""Refusals and warnings by their codes, rows and ids, so that no test depends on their wording."""

import json
import re
from contextlib import contextmanager

import pytest

from aeq_odpfe import InputError
from aeq_odpfe.core.errors import Finding


class Found(list):
    """Findings. `found["unknown_link"]` is the only one with that code."""

    @classmethod
    def in_json(cls, printed, key):
        """The `errors` or the `warnings` of a summary, or of what --json printed."""
        printed = json.loads(printed) if isinstance(printed, str) else printed
        records = [of for of in printed["findings"] if of["message"] in printed[key]]
        return cls(Finding(**record) for record in records)

    @property
    def codes(self):
        return sorted({finding.code for finding in self})

    def rows(self, code):
        """Those of all findings with this code."""
        return sorted({row for finding in self if finding.code == code for row in finding.rows})

    def __getitem__(self, code):
        if not isinstance(code, str):
            return super().__getitem__(code)
        alike = [finding for finding in self if finding.code == code]
        assert len(alike) == 1, [(finding.code, finding) for finding in self]
        return alike[0]


def warned(summary):
    """The warnings of a summary, or of what --json printed."""
    return Found.in_json(summary, "warnings")


def refused(status, out, err):
    """The problems of a command that was run with --json, and had to be refused."""
    assert status == 2, out + err
    found = Found.in_json(out, "errors")
    assert found and all(problem in err for problem in found)
    return found


@contextmanager
def refusing(*codes):
    """The block has to be refused for just these reasons. Its problems are there afterwards."""
    found = Found()
    with pytest.raises(InputError) as caught:
        yield found
    found += caught.value.problems
    assert found.codes == sorted(codes), found


def options_in(finding):
    """The flags that a finding names."""
    return set(re.findall(r"--[a-z][a-z-]*[a-z]", finding))
