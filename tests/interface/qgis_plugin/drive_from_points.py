"""Goes from a layer of points to a forecast and an update, and prints what happened as JSON.

drive_from_points.py PROJECT POINTS.gpkg PLUGIN_FOLDER
"""

import json
import sys

import desktop
from desktop import core, processing
from qgis.PyQt.QtCore import Qt, QVariant
from qgis.PyQt.QtTest import QTest

project = sys.argv[1]
points = desktop.add_layer(sys.argv[2], "sites")
seen = {}

dialog = desktop.dialog_of("estimate")
wrappers = dialog.mainWidget().wrappers


def choose(name, value):
    wrappers[name].setParameterValue(value, processing.createContext())


def offered(name):
    box = wrappers[name].wrappedWidget()
    return [box.itemText(item) for item in range(box.count())]


seen["without a project"] = offered("MATRIX")
choose("PROJECT_FOLDER", project)
seen["lists"] = {name: offered(name) for name in ("MATRIX", "MODE", "SCENARIO", "TIME_FIELD")}
wrappers["MATRIX"].wrappedWidget().setCurrentIndex(offered("MATRIX").index("two"))
seen["cores"] = offered("CORE")
choose("SCENARIO", "future")
seen["in the scenario"] = offered("MATRIX")
wrappers["ALPHA"].wrappedWidget().setEditText("0.2")
seen["typed"] = [wrappers[name].parameterValue() for name in ("MATRIX", "ALPHA", "TIME_FIELD")]
is_advanced = core.QgsProcessingParameterDefinition.FlagAdvanced
parameters = desktop.algorithm("estimate").parameterDefinitions()
seen["main form"] = [each.name() for each in parameters if not each.flags() & is_advanced]

values = {"PROJECT_FOLDER": project, "COUNTS": points, "HEADING_FIELD": "way"}
results = desktop.run("locate", values | {"OUTPUT": "TEMPORARY_OUTPUT"})
located = results.pop("OUTPUT")
seen["locate"] = results | {"rules": desktop.rules_of(located)}
desktop.draw([located], "located.png")

values |= {"MATRIX": "prior", "COUNT_FIELD": "AM peak"}
feedback = core.QgsProcessingFeedback()
seen["check"] = processing.run("aeq_odpfe:check", values, feedback=feedback)
seen["check's log"] = feedback.textLog()
seen["bad check"] = desktop.refusal("check", values | {"TIME_FIELD": "tiem"})
sinks = dict.fromkeys(["OUTPUT", "ROUTE_ERRORS"], "TEMPORARY_OUTPUT")
route_errors = desktop.run("estimate", values | sinks | {"NAME": "direct", "AIM": 1})[
    "ROUTE_ERRORS"
]
tuned = {"NAME": "tuned", "CALIBRATE_TIMES": "tuned_time", "TIME_CHANGES": "TEMPORARY_OUTPUT"}
times = desktop.run("estimate", values | sinks | tuned)["TIME_CHANGES"]
seen["calibrated times"] = sum(desktop.rules_of(times).values())
seen["route errors"] = sum(desktop.rules_of(route_errors).values())

with core.edit(located):
    (unsure,) = located.getFeatures("status = 'unsure'")
    for field, value in {"link_id": 17, "direction": 0, "status": "placed"}.items():
        located.changeAttributeValue(unsure.id(), located.fields().indexOf(field), value)
layers = dict.fromkeys(["OUTPUT", "ZONE_CHANGES", "DESIRE_LINES"], "TEMPORARY_OUTPUT")
values = {"PROJECT_FOLDER": project, "MATRIX": "prior", "COUNTS": located, "COUNT_FIELD": "AM peak"}
more = {"NAME": "corrected", "MAX_CHANGE": "0.1", "SUSPECT_COUNTS": "TEMPORARY_OUTPUT"}
more |= {"JUNCTIONS": "11", "TURNING_VOLUMES": "TEMPORARY_OUTPUT"}
results = desktop.run("estimate", values | layers | sinks | more)
seen["turns"] = desktop.rules_of(results["TURNING_VOLUMES"])
desktop.draw([results["OUTPUT"], results["TURNING_VOLUMES"]], "turns.png")
seen["has route errors"] = "ROUTE_ERRORS" in results
names = ["SUSPECT_COUNTS", *layers]
seen["estimate"] = {name: sum(desktop.rules_of(results[name]).values()) for name in names}
seen["moved"] = results["MOVED"]
desktop.draw([results[name] for name in names], "estimate.png", results["OUTPUT"].extent())

dialog = desktop.dialog_of("compare")
wrappers = dialog.mainWidget().wrappers
choose("PROJECT_FOLDER", project)
dialog.show()
for name in "direct", "corrected":
    box = wrappers["OTHER_MATRIX"].wrappedWidget()
    box.showPopup()
    box.view().setCurrentIndex(box.model().index(box.findText(name), 0))
    QTest.keyClick(box.view(), Qt.Key.Key_Enter)
seen["picked"] = wrappers["OTHER_MATRIX"].parameterValue()
more = {"OTHER_MATRIX": seen["picked"], "WORKBOOK": str(desktop.out / "comparison.xlsx")}
results = desktop.run("compare", values | layers | more)
seen["compare"] = [results["MOVED"], results["DESIRE_LINES"].featureCount()]

matrices = {"PRIOR": "prior", "ADJUSTED": "corrected", "FORECAST": "forecast", "NAME": "carried"}
seen["carry"] = processing.run(
    "aeq_odpfe:carry_over", {"PROJECT_FOLDER": project, "BY": 1, **matrices}
)

outputs = "OUTPUT", "EFFECT", "SCHEME_TURNS"
values = {"PROJECT_FOLDER": project, "ESTIMATE": "corrected", "FORECAST": "forecast"}
values |= {"NAME": "later", "SCHEMES": "slow=future; same=root", "GROWTH_ERROR": "0.1"}
values |= {"REPORT": str(desktop.out / "forecast.html")}
results = desktop.run("forecast", values | dict.fromkeys(outputs, "TEMPORARY_OUTPUT"))
seen["forecast"] = [sum(desktop.rules_of(results[name]).values()) for name in outputs]
desktop.draw([results["OUTPUT"]], "growth.png")

# QGIS 3.44 takes a text column of ones for Booleans.
ones = core.QgsVectorLayer(
    "None?field=link_id:int&field=direction:boolean&field=count:int", "ones", "memory"
)
feature = core.QgsFeature()
feature.setAttributes([1, True, 500])
ones.dataProvider().addFeatures([feature])
values = {"PROJECT_FOLDER": project, "MATRIX": "prior", "COUNTS": ones}
seen["Booleans"] = desktop.refusal("check", values)

# An update, through a form in which nothing else is touched.
dialog = desktop.dialog_of("estimate")
wrappers = dialog.mainWidget().wrappers
choose("PROJECT_FOLDER", project)
seen["estimates"] = offered("UPDATE")
newer = desktop.add_layer(desktop.out.parent / "newer.csv", "newer")
for name, value in {"UPDATE": "by_command", "COUNTS": newer, "NAME": "updated"}.items():
    choose(name, value)
untouched = dialog.createProcessingParameters()
desktop.run("estimate", untouched | {"REPORT": None})
desktop.photograph(dialog, "estimate_form.png")
changed = {"NAME": "changed", "COUNT_FIELD": "other", "AIM": 2, "REPORT": None}
desktop.run("estimate", untouched | changed)
# The parent's points had a coordinate system, which this table has no use for.
of_points = {"UPDATE": "corrected", "COUNTS": str(desktop.out.parent / "counts.csv")}
seen["after points"] = desktop.refusal("check", {"PROJECT_FOLDER": project} | of_points)

# Land use of which a part is worked out in QGIS, and so is not in the zones' file.
zones = desktop.add_layer(desktop.out.parent / "zones.gpkg", "zones")
zones.addExpressionField('"zone" * 7', core.QgsField("jobs", QVariant.Int))
values = {"PROJECT_FOLDER": project, "ZONE_DATA_LAYER": zones, "NAME": "gravity", "REPORT": None}
values |= {"COUNT_FILES": [str(desktop.out.parent / "counts.csv")], "OUTPUT": "memory:"}
values |= {"MODEL_PARAMETERS": "TEMPORARY_OUTPUT", "WORKBOOK": str(desktop.out / "gravity.xlsx")}
table = desktop.run("estimate", values)["MODEL_PARAMETERS"]
seen["parameters"] = [table.fields().names(), [row["estimate"] for row in table.getFeatures()]]
zones.removeExpressionField(zones.fields().indexOf("jobs"))
desktop.run("estimate", values | {"NAME": "as_saved", "WORKBOOK": None})

values = {"PROJECT_FOLDER": project, "NAME": "as_saved", "FILE": str(desktop.out / "again.yml")}
processing.run("aeq_odpfe:settings", values)
processing.run("aeq_odpfe:register", {"PROJECT_FOLDER": project, "CONFIG": values["FILE"]})
seen["batch"] = desktop.refusal(
    "batch", {"FILE": values["FILE"], "OVERWRITE": True, "MAX_RMSE": "1e-9"}
)

for each in desktop.algorithm("estimate").provider().algorithms():
    desktop.photograph(desktop.dialog_of(each.name()), f"{each.name()}_blank.png")
print(json.dumps(seen), flush=True)
