"""From the options of a forecast to its saved tables and files."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..core.errors import listed, refusal
from ..core.files import write_whole
from ..core.forecast_options import ForecastSettings
from ..core.option_types import build
from ..core.runtime import Progress, announce, running
from ..project.folder import project_folder
from ..project.save import save_bundle
from .outlook import Forecast
from .study import run_forecast


def save_forecast(project: Any, values: Mapping[str, Any], progress: Progress) -> Forecast:
    """`project` is an open one, or its folder. Without a `name`, it is left as it is."""
    asked = build(ForecastSettings, values)
    if not asked.estimate or not asked.forecast:
        raise refusal(
            "option_needed", "A forecast needs a saved estimate, and the later year's matrix."
        )
    folder = project_folder(project, asked.scenario)
    with running(asked.threads, progress):
        forecast = run_forecast(folder, asked)
        announce(0.96, "Saving")
        files = {Path(asked.report): forecast._html().encode()} if asked.report else {}
        files |= {Path(asked.layers): forecast._layers()} if asked.layers else {}
        files |= {Path(asked.workbook): forecast._workbook()} if asked.workbook else {}
    renamed = {}
    if asked.name:
        into = project if folder == project_folder(project) else folder
        saved = save_bundle(forecast._bundle(), into, asked.name, asked.overwrite, files)
        forecast.warnings += saved.warnings
        renamed = saved.renamed
    else:
        write_whole(files)
    report = asked.report and str(renamed.get(Path(asked.report), asked.report))
    forecast.summary |= {"report": report, **listed(forecast.warnings)}
    return forecast
