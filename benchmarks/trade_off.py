"""How far the report's chart of fit against change lies from true reruns at the same settings.

python benchmarks/trade_off.py SETTINGS.yml
"""

import sys
from pathlib import Path

import pandas as pd

from aeq_odpfe.core.runtime import running
from aeq_odpfe.core.settings_file import read_settings_file
from aeq_odpfe.core.traffic import percent_rmse
from aeq_odpfe.core.validation import make_settings
from aeq_odpfe.estimation import run_estimation
from aeq_odpfe.read.inputs import inputs_of_job


def differences(result):
    task = result._outcome.task
    judged = task.observed.headline
    for point in result.trade_off.query("count_weight > 0 and not this_run").itertuples():
        rerun = result._outcome.approach.at(point.count_weight).estimate
        rmse = percent_rmse(rerun.modelled[judged], task.observed["count"][judged])
        yield {
            "count weight": point.count_weight,
            "points of trips moved": 100 * (point.moved - task.moved(rerun.demand)),
            "points of %RMSE": point.percent_rmse - rmse,
        }


if __name__ == "__main__":
    (values,) = read_settings_file(Path(sys.argv[1]).absolute())
    with running():
        inputs = inputs_of_job(make_settings(values | {"check": "none"}))
        table = pd.DataFrame(differences(run_estimation(inputs)))
    print(table.round(3).to_string(index=False))
