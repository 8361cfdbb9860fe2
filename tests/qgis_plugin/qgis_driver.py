"""Drives the plugin in real QGIS, under QGIS's own Python, and prints what happened as JSON.

qgis_driver.py PROJECT COUNTS.csv OUTPUT_FOLDER
"""

import json
import sys
from pathlib import Path

import qgis.utils
from qgis import core, gui
from qgis.PyQt.QtCore import QSize
from qgis.PyQt.QtWidgets import QMainWindow

project, counts, out = map(Path, sys.argv[1:])
application = core.QgsApplication([], True)
application.initQgis()
sys.path += [str(Path(core.QgsApplication.pkgDataPath(), "python", "plugins")), str(out)]
import processing  # noqa: E402
from processing.core.Processing import Processing  # noqa: E402
from processing.core.ProcessingConfig import ProcessingConfig  # noqa: E402
from processing.core.ProcessingResults import resultsList  # noqa: E402

Processing.initialize()
qgis.utils.plugin_paths = [str(out)]
qgis.utils.updateAvailablePlugins()
assert qgis.utils.loadPlugin("aeq_odpfe_qgis") and qgis.utils.startProcessingPlugin(
    "aeq_odpfe_qgis"
)

ID, found = "aeq_odpfe:estimate", {"version": core.Qgis.QGIS_VERSION}
layer = core.QgsVectorLayer(str(counts), "my counts", "ogr")
core.QgsProject.instance().addMapLayer(layer)
BASE = {
    "PROJECT_FOLDER": str(project),
    "MATRIX": "prior",
    "COUNTS": layer,
    "OUTPUT": "TEMPORARY_OUTPUT",
}
BASE |= {"COUNT_FIELD": "AM peak", "THROUGH_CENTROIDS": True, "GAP": "0.001", "REPORT": None}


def refusal(**values):
    try:
        processing.run(ID, BASE | {"NAME": "refused"} | values)
    except core.QgsProcessingException as error:
        return str(error)


feedback, seen = core.QgsProcessingFeedback(), []
feedback.progressChanged.connect(seen.append)
values = BASE | {
    "NAME": "from_qgis",
    "REPORT": str(out / "report.html"),
    "HOLD_OUT": "0.2",
    "VDF": 1,
}
results = processing.runAndLoadResults(ID, values, feedback=feedback)
result = core.QgsProject.instance().mapLayer(results["OUTPUT"])
first = next(result.getFeatures())
found["run"] = {
    "results": {key: results[key] for key in ("NEW_MATRIX", "PERCENT_RMSE", "REPORT")},
    "progress": seen,
    "viewer": [entry.filename for entry in resultsList.getResults()],
    "features": result.featureCount(),
    "first": [first["link_id"], first["adjusted_flow_ab"]],
    "rules": [
        [rule.label(), len([*result.getFeatures(rule.filterExpression())])]
        for rule in result.renderer().rootRule().children()
    ],
}
view = core.QgsMapSettings()
view.setLayers([result])
view.setOutputSize(QSize(900, 900))
view.setDestinationCrs(result.crs())
view.setExtent(result.extent().buffered(result.extent().width() / 20))
job = core.QgsMapRendererSequentialJob(view)
job.start()
job.waitForFinished()
job.renderedImage().save(str(out / "layer.png"))

found["bad matrix"], found["bad counts"] = refusal(MATRIX="prio"), refusal(COUNT_FIELD="direction")
ProcessingConfig.setSettingValue("AEQ_ODPFE_PYTHON", str(out / "no-python"))
found["bad python"] = refusal()
ProcessingConfig.setSettingValue("AEQ_ODPFE_PYTHON", "")

feedback = core.QgsProcessingFeedback()
feedback.progressChanged.connect(lambda done: done >= 5 and feedback.cancel())
processing.run(
    ID, BASE | {"NAME": "cancelled", "GAP": "1e-12", "MAX_ITERATIONS": "1000000"}, feedback=feedback
)

# As the model designer chains it: the second step takes the first's matrix as its prior.
model, Source = core.QgsProcessingModelAlgorithm(), core.QgsProcessingModelChildParameterSource
for name in "step1", "step2":
    step = core.QgsProcessingModelChildAlgorithm(ID)
    step.setChildId(name)
    for key, value in (BASE | {"NAME": name, "COUNTS": layer.id()}).items():
        step.addParameterSources(key, [Source.fromStaticValue(value)])
    if name == "step2":
        step.addParameterSources("MATRIX", [Source.fromChildOutput("step1", "NEW_MATRIX")])
    model.addChildAlgorithm(step)
processing.run(model, {})


class Interface:
    """Just enough of the desktop for its dialogs."""

    window, canvas, bar, browser = (
        QMainWindow(),
        gui.QgsMapCanvas(),
        gui.QgsMessageBar(),
        gui.QgsBrowserGuiModel(),
    )

    def __getattr__(self, name):
        parts = {
            "mainWindow": self.window,
            "mapCanvas": self.canvas,
            "messageBar": self.bar,
            "browserModel": self.browser,
        }
        return lambda *_: parts.get(name)


from processing.gui.AlgorithmDialog import AlgorithmDialog  # noqa: E402
from processing.gui.BatchAlgorithmDialog import BatchAlgorithmDialog  # noqa: E402

for module in [
    m for name, m in sys.modules.items() if name.startswith("processing") and hasattr(m, "iface")
]:
    module.iface = Interface()
dialog = AlgorithmDialog(
    application.processingRegistry().createAlgorithmById(ID), parent=Interface.window
)
dialog.setParameters(BASE | {"NAME": "adjusted", "PROJECT_FOLDER": "models/sioux_falls"})
dialog.resize(980, 1080)
dialog.show()
application.processEvents()
dialog.grab().save(str(out / "form.png"))
dialog.setParameters(BASE | {"NAME": "adjusted", "REPORT": "TEMPORARY_OUTPUT"})

batch = BatchAlgorithmDialog(
    application.processingRegistry().createAlgorithmById(ID), Interface.window
)
panel = batch.mainWidget()
panel.addRow()
for row in range(2):
    filled = dialog.createProcessingParameters() | {"NAME": f"batch{row}", "COUNTS": layer.id()}
    for wrapper in filter(None, panel.wrappers[row]):
        if (key := wrapper.parameterDefinition().name()) in filled:
            wrapper.setParameterValue(filled[key], processing.createContext())
    for key, suffix in ("OUTPUT", "gpkg"), ("REPORT", "html"):
        panel.tblParameters.cellWidget(row + 1, panel.parameter_to_column[key]).setValue(
            str(out / f"batch{row}.{suffix}")
        )
batch.runAlgorithm()
print(json.dumps(found), flush=True)
