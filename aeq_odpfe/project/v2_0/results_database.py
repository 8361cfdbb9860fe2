"""The results database as AequilibraE 2 expects it. A new project has none."""

import sqlite3

SCHEMA_VERSION = 1
RECORDS = """CREATE TABLE results (
    scenario TEXT, year TEXT, table_name TEXT NOT NULL PRIMARY KEY, reference_table TEXT,
    procedure TEXT NOT NULL, procedure_id TEXT NOT NULL, procedure_report TEXT NOT NULL,
    timestamp DATETIME DEFAULT current_timestamp, description TEXT)"""
IS_THERE = "{}.table_name IN (SELECT name FROM sqlite_master WHERE type = 'table')"
NEW_IS_MISSING = f"NOT {IS_THERE.format('NEW')}", "results table does not exist"
OLD_IS_THERE = IS_THERE.format("OLD"), "results table still exists"
# A record stands only as long as its table does. By name: the event, and the condition to refuse.
GUARDS = {
    "require_table_on_insert": ("INSERT", *NEW_IS_MISSING),
    "require_table_on_update": ("UPDATE", *NEW_IS_MISSING),
    "require_table_on_delete": ("DELETE", *OLD_IS_THERE),
    "require_absent_old_table_on_update": (
        "UPDATE OF table_name",
        f"OLD.table_name != NEW.table_name AND {OLD_IS_THERE[0]}",
        OLD_IS_THERE[1],
    ),
}


def create_results(db: sqlite3.Connection) -> None:
    db.execute("BEGIN")
    db.execute(RECORDS)
    for name, (event, condition, refusal) in GUARDS.items():
        db.execute(
            f"CREATE TRIGGER aequilibrae_results_{name} BEFORE {event} ON results "
            f"WHEN {condition} BEGIN SELECT RAISE(ABORT, '{refusal}'); END"
        )
    db.execute(f"PRAGMA user_version = {SCHEMA_VERSION}")
    db.execute("COMMIT")
