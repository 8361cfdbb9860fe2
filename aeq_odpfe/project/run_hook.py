def odpfe(*given, config="odpfe.yml", python="python", project=None, **options):  # type: ignore[no-untyped-def]
    """Estimate a matrix from counts with aeq_odpfe, and return the summary.

    `config` is a settings file, from the project's folder, or None. `options` override it. The
    work is done by the interpreter `python`, so the one that calls this needs only AequilibraE.
    AequilibraE 2 also hands over the `project`, by position or by name.
    """
    import os
    import subprocess
    from pathlib import Path

    paths = [value for value in given if isinstance(value, (str, os.PathLike))]
    config, python = paths + [config, python][len(paths) :]
    project = next((value for value in given if value not in paths), project)
    if project is None:
        from aequilibrae.context import get_active_project

        project = get_active_project()
    root = Path(project.root_scenario.base_path).absolute()
    command = [python, "-E", "-P", "-X", "utf8", "-m", "aeq_odpfe"]
    command += ["estimate", str(root), "--quiet"]
    options = {"config": config and root / config, "scenario": project.scenario.name, **options}
    for key, value in options.items():
        flag = "--" + key.replace("_", "-")
        if isinstance(value, dict):
            lists = {name: own if isinstance(own, list) else [own] for name, own in value.items()}
            value = [f"{name}={item}" for name in lists for item in lists[name]]
            if key == "values" and all(isinstance(lists[name][0], dict) for name in lists):
                pairs = [(name, pair) for name in lists for pair in lists[name][0].items()]
                value = [f"{name}:{yours}={ours}" for name, (yours, ours) in pairs]
        items = value if isinstance(value, (list, tuple)) else [value]
        if value is True:
            command.append(flag)
        elif value is None or value is False:
            continue
        elif key == "counts":
            command += [f"{flag}={item}" for item in items]
        else:
            command.append(f"{flag}={','.join(map(str, items))}")
    # AequilibraE 2 refuses a results database that appears while the project is open.
    getattr(project, "results", None)
    # QGIS points these at its own libraries.
    hidden = "PYTHON", "QT_", "QGIS_", "GDAL_", "PROJ_"
    env = {key: value for key, value in os.environ.items() if not key.startswith(hidden)}
    no_window = getattr(subprocess, "CREATE_NO_WINDOW", 0)
    try:
        done = subprocess.run(
            command,
            cwd=root,
            env=env,
            stdin=subprocess.DEVNULL,  # QGIS on Windows has none to hand on
            capture_output=True,
            encoding="utf-8",
            creationflags=no_window,
        )
    except OSError as error:
        raise RuntimeError(f"{python} did not start. Run `aeq-odpfe register` again.") from error
    for records in "matrices", "results":
        # Not every version of AequilibraE has both, or keeps a list that needs reloading.
        getattr(getattr(project, records, None), "reload", lambda: None)()
    if done.returncode:
        raise RuntimeError((done.stdout + done.stderr).strip())
    return done.stdout.strip()
