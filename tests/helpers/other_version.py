"""Projects of the version of AequilibraE that is not installed here.

OTHER_PYTHON names a Python that has that version, and this package. `make test` sets it.
"""

import os
import pickle
import subprocess
from pathlib import Path

SCRIPT = """
import pickle, sys
function, *arguments = pickle.load(sys.stdin.buffer)
open(sys.argv[1], "wb").write(pickle.dumps(function(*arguments)))
"""


def built_by_other(function, folder, *more):
    """What `function(folder, *more)` returns there. It has to be one of the helpers."""
    assert (python := os.environ.get("OTHER_PYTHON")), "Set OTHER_PYTHON, as `make test` does."
    answer = Path(folder).with_suffix(".pickle")
    subprocess.run(
        [python, "-c", SCRIPT, answer],
        input=pickle.dumps((function, folder, *more)),
        env=os.environ | {"PYTHONPATH": str(Path(__file__).parent)},
        check=True,
    )
    return pickle.loads(answer.read_bytes())
