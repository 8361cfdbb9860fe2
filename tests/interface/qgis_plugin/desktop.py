"""Real QGIS without a screen, with the plugin loaded. It runs under QGIS's own Python.

The last argument of the script that imports this is the folder that holds the plugin.
"""

import sys
from pathlib import Path

import qgis.utils
from qgis import core, gui
from qgis.PyQt.QtCore import QSize
from qgis.PyQt.QtWidgets import QMainWindow

PLUGIN = "aeq_odpfe_qgis"
out = Path(sys.argv[-1])
application = core.QgsApplication([], True)
application.initQgis()
sys.path += [str(Path(core.QgsApplication.pkgDataPath(), "python", "plugins")), str(out)]
import processing  # noqa: E402
from processing.core.Processing import Processing  # noqa: E402
from processing.gui.AlgorithmDialog import AlgorithmDialog  # noqa: E402
from processing.gui.BatchAlgorithmDialog import BatchAlgorithmDialog  # noqa: E402


class Interface:
    """Just enough of the desktop for its dialogs."""

    parts = {
        "mainWindow": QMainWindow(),
        "mapCanvas": gui.QgsMapCanvas(),
        "messageBar": gui.QgsMessageBar(),
        "browserModel": gui.QgsBrowserGuiModel(),
        "layerTreeView": gui.QgsLayerTreeView(),
    }
    layers = core.QgsLayerTreeModel(core.QgsProject.instance().layerTreeRoot())
    parts["layerTreeView"].setModel(layers)

    def __getattr__(self, name):
        return lambda *_: self.parts.get(name)


Processing.initialize()
qgis.utils.plugin_paths = [str(out)]
qgis.utils.updateAvailablePlugins()
assert qgis.utils.loadPlugin(PLUGIN) and qgis.utils.startPlugin(PLUGIN)
for name, module in list(sys.modules.items()):
    if name.startswith("processing") and hasattr(module, "iface"):
        module.iface = Interface()


def algorithm(name):
    return application.processingRegistry().algorithmById(f"aeq_odpfe:{name}")


def interface():
    """For each algorithm, all that a saved model refers to. It stores a choice by its number."""
    listed = {}
    for each in application.processingRegistry().providerById("aeq_odpfe").algorithms():
        parts = [f"output {output.name()}" for output in each.outputDefinitions()]
        for parameter in each.parameterDefinitions():
            is_text = isinstance(parameter, core.QgsProcessingParameterString)
            parts.append(f"{parameter.name()} {'string' if is_text else parameter.type()}")
            choices = parameter.options() if parameter.type() == "enum" else []
            parts += [f"{parameter.name()} {number}={word}" for number, word in enumerate(choices)]
        listed[each.name()] = parts
    return listed


def command_lines():
    """For each algorithm, the command that it runs when every field is filled in."""
    lines = []
    for each in application.processingRegistry().providerById("aeq_odpfe").algorithms():
        by_type = {"boolean": True, "enum": 1, "multilayer": ["x"], "source": None, "field": None}
        values = {one.name(): by_type.get(one.type(), "x") for one in each.parameterDefinitions()}
        lines.append(each.arguments(each.given(values, processing.createContext(), None)))
    return lines


def dialog_of(name):
    return AlgorithmDialog(algorithm(name).create(), parent=Interface.parts["mainWindow"])


def batch_dialog_of(name):
    return BatchAlgorithmDialog(algorithm(name).create(), Interface.parts["mainWindow"])


def add_layer(file, name):
    return core.QgsProject.instance().addMapLayer(core.QgsVectorLayer(str(file), name, "ogr"))


def run(name, values, feedback=None):
    """As from the toolbox. Layers among the results are those that were loaded."""
    results = processing.runAndLoadResults(f"aeq_odpfe:{name}", dict(values), feedback=feedback)
    layers = core.QgsProject.instance().mapLayers()
    return {key: layers.get(value, value) for key, value in results.items()}


def refusal(name, values):
    try:
        processing.run(f"aeq_odpfe:{name}", values)
    except core.QgsProcessingException as error:
        return str(error)


def rules_of(layer):
    """Each rule of its style, with the number of features that it draws."""
    return {
        rule.label(): len(list(layer.getFeatures(rule.filterExpression() or "true")))
        for rule in layer.renderer().rootRule().children()
    }


def draw(layers, file, extent=None):
    view = core.QgsMapSettings()
    view.setLayers(layers)
    view.setOutputSize(QSize(1000, 900))
    view.setDestinationCrs(layers[0].crs())
    extent = extent or layers[-1].extent()
    view.setExtent(extent.buffered(extent.width() / 20))
    job = core.QgsMapRendererSequentialJob(view)
    job.start()
    job.waitForFinished()
    job.renderedImage().save(str(out / file))


def photograph(dialog, file, height=1000):
    dialog.resize(980, height)
    dialog.show()
    application.processEvents()
    dialog.grab().save(str(out / file))
