"""The plugin and its provider, with the one setting."""

from processing.core.ProcessingConfig import ProcessingConfig, Setting
from qgis.core import QgsApplication, QgsProcessingProvider

from . import algorithms
from .engine import PYTHON_SETTING


class Provider(QgsProcessingProvider):
    """The group of our algorithms in the Processing toolbox."""

    def id(self) -> str:
        return "aeq_odpfe"

    def name(self) -> str:
        return "Matrix estimation (aeq_odpfe)"

    def load(self) -> bool:
        about = "Python that has aeq_odpfe (blank for the one that wrote the plugin)"
        ProcessingConfig.settingIcons[self.name()] = self.icon()
        ProcessingConfig.addSetting(Setting(self.name(), PYTHON_SETTING, about, ""))
        ProcessingConfig.readSettings()
        self.refreshAlgorithms()
        return True

    def unload(self) -> None:
        ProcessingConfig.removeSetting(PYTHON_SETTING)

    def loadAlgorithms(self) -> None:
        for algorithm in algorithms.Algorithm.__subclasses__():
            self.addAlgorithm(algorithm())


class Plugin:
    """What QGIS loads and unloads. It adds the provider, and on a desktop the lists."""

    provider = None
    lists = None

    def initProcessing(self) -> None:
        if self.provider is None:
            self.provider = Provider()
            QgsApplication.processingRegistry().addProvider(self.provider)

    def initGui(self) -> None:
        from qgis.gui import QgsGui  # a server has no widgets

        from .lists import ListFactory

        self.initProcessing()
        self.widgets = QgsGui.processingGuiRegistry()
        self.lists = ListFactory()
        self.widgets.addParameterWidgetFactory(self.lists)

    def unload(self) -> None:
        if self.lists:
            self.widgets.removeParameterWidgetFactory(self.lists)
        QgsApplication.processingRegistry().removeProvider(self.provider)
        self.provider = self.lists = None
