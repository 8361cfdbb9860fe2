"""Estimates in every way that QGIS offers, and prints what happened as JSON.

drive_estimate.py PROJECT COUNTS.csv PLUGIN_FOLDER
"""

import json
import sys
from pathlib import Path

import desktop
from desktop import core, out, processing
from processing.core.ProcessingConfig import ProcessingConfig
from processing.core.ProcessingResults import resultsList

ID = "aeq_odpfe:estimate"
layer = desktop.add_layer(sys.argv[2], "my counts")
# Only parameters that the first release had, as a model that was saved then gives them.
BASE = {
    "PROJECT_FOLDER": sys.argv[1],
    "MATRIX": "prior",
    "COUNTS": layer,
    "COUNT_FIELD": "AM peak",
    "THROUGH_CENTROIDS": True,
    "GAP": "0.001",
    "OUTPUT": "TEMPORARY_OUTPUT",
    "REPORT": None,
}
seen = {"interface": desktop.interface(), "commands": desktop.command_lines()}

feedback = core.QgsProcessingFeedback()
progress = []
feedback.progressChanged.connect(progress.append)
values = {"NAME": "from_qgis", "REPORT": str(out / "report.html"), "HOLD_OUT": "0.2", "VDF": 1}
results = desktop.run("estimate", BASE | values, feedback)
first = next(results["OUTPUT"].getFeatures())
seen["run"] = {
    "results": {key: results[key] for key in ("NEW_MATRIX", "PERCENT_RMSE", "REPORT")},
    "progress": progress,
    "log": feedback.textLog(),
    "viewer": [entry.filename for entry in resultsList.getResults()],
    "fields": results["OUTPUT"].fields().names(),
    "first": [first["link_id"], first["adjusted_flow_ab"]],
    "rules": desktop.rules_of(results["OUTPUT"]),
}

feedback = core.QgsProcessingFeedback()
from_file = {"PROJECT_FOLDER": sys.argv[1], "CONFIG": f"{sys.argv[1]}/periods.yml", "REPORT": None}
results = desktop.run(
    "estimate", from_file | {"NAME": "day", "OUTPUT": "memory:", "VDF": 0}, feedback
)
seen["periods"] = {"fields": results["OUTPUT"].fields().names(), "log": feedback.textLog()}

refused = BASE | {"NAME": "refused"}
seen["bad matrix"] = desktop.refusal("estimate", refused | {"MATRIX": "prio"})
seen["bad counts"] = desktop.refusal("estimate", refused | {"COUNT_FIELD": "direction"})

# Ten times the counts, with a field of bounds that the form does not name.
daily = {"COUNTS": str(out.parent / "tenfold.csv"), "COUNT_FIELD": "count"}
to_check = {key: value for key, value in BASE.items() if key not in ("OUTPUT", "REPORT")} | daily
earlier_form = {"COUNT_FACTOR": "1", "UNITS": 0, "DISTANCE_FIELD": "distance"}
seen["off scale"] = [
    desktop.refusal("check", to_check | more)
    for more in ({}, earlier_form, {"COUNT_FACTOR": "1"}, {"COUNT_FACTOR": "0.1"})
]
rescaled = {"NAME": "rescaled", "RESCALE_PRIOR": True, "CAPACITY_FIELD": "capacity", "CHECK": 2}
desktop.run("estimate", BASE | daily | rescaled | {"ALPHA": "0"})
seen["onto inputs"] = [
    desktop.refusal("check", to_check | {"READING": daily["COUNTS"], "COUNT_FACTOR": "1"}),
    desktop.refusal("estimate", refused | {"OUTPUT": str(out.parent / "daily.csv")}),
]
missed = {"NAME": "missed", "TARGET_RMSE": "0.01", "MAX_CHANGE": "0.01", "CHECK": 2}
seen["limit missed"] = desktop.refusal("estimate", BASE | missed)
ProcessingConfig.setSettingValue("AEQ_ODPFE_PYTHON", str(out / "no-python"))
seen["bad python"] = desktop.refusal("estimate", refused)
ProcessingConfig.setSettingValue("AEQ_ODPFE_PYTHON", "")

feedback = core.QgsProcessingFeedback()
feedback.progressChanged.connect(lambda done: done >= 5 and feedback.cancel())
endless = {"NAME": "cancelled", "GAP": "1e-12", "MAX_ITERATIONS": "1000000"}
processing.run(ID, BASE | endless, feedback=feedback)

# As the model designer chains it: the second step updates the first's estimate.
model = core.QgsProcessingModelAlgorithm()
Source = core.QgsProcessingModelChildParameterSource
for name in "step1", "step2":
    step = core.QgsProcessingModelChildAlgorithm(ID)
    step.setChildId(name)
    for key, value in (BASE | {"NAME": name, "COUNTS": layer.id()}).items():
        step.addParameterSources(key, [Source.fromStaticValue(value)])
    if name == "step2":
        step.addParameterSources("UPDATE", [Source.fromChildOutput("step1", "NEW_MATRIX")])
    model.addChildAlgorithm(step)
saved = core.QgsProcessingModelAlgorithm()
assert model.toFile(str(out / "a.model3")) and saved.fromFile(str(out / "a.model3"))

from processing.modeler.ModelerParametersDialog import ModelerParametersDialog  # noqa: E402

editor = ModelerParametersDialog(desktop.algorithm("estimate"), saved, "step1")
seen["in designer"] = editor.createAlgorithm().parameterSources()["MATRIX"][0].staticValue()
editor = ModelerParametersDialog(desktop.algorithm("estimate"), saved, "step2")
seen["chained"] = editor.createAlgorithm().parameterSources()["UPDATE"][0].outputName()

released = core.QgsProcessingModelAlgorithm()
assert released.fromFile(str(Path(__file__).parents[2] / "released" / "qgis.model3"))
inputs = {"project": sys.argv[1], "settings": f"{sys.argv[1]}/released.yml", "counts": layer}
processing.run(released, inputs)

dialog = desktop.dialog_of("estimate")
dialog.setParameters(BASE | {"NAME": "adjusted", "REPORT": "TEMPORARY_OUTPUT"})
batch = desktop.batch_dialog_of("estimate")
panel = batch.mainWidget()
panel.addRow()
for row in range(2):
    filled = dialog.createProcessingParameters() | {"NAME": f"batch{row}", "COUNTS": layer.id()}
    filled |= {"UPDATE": "from_qgis", "MATRIX": ""} if row else {}
    for wrapper in filter(None, panel.wrappers[row]):
        if (key := wrapper.parameterDefinition().name()) in filled:
            wrapper.setParameterValue(filled[key], processing.createContext())
    for key, suffix in ("OUTPUT", "gpkg"), ("REPORT", "html"):
        cell = panel.tblParameters.cellWidget(row + 1, panel.parameter_to_column[key])
        cell.setValue(str(out / f"batch{row}.{suffix}"))
batch.runAlgorithm()
while not batch.runButton().isEnabled():  # a current QGIS runs the rows as tasks
    desktop.application.processEvents()
print(json.dumps(seen), flush=True)
