"""JupyterLab on a study, opened in a real browser."""

import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from browser import launch_browser

TIMEOUT_MS = 120_000  # ms. Other tests share the cores.
_OFFLINE = [
    "--LabApp.news_url=None",
    "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    "--LabApp.extension_manager=readonly",
]
# Else JupyterLab draws only the cells that are in view.
_SETTINGS = {
    "@jupyterlab/notebook-extension/tracker": {"windowingMode": "none"},
    "@jupyterlab/apputils-extension/notification": {"fetchNews": "false", "checkForUpdates": False},
}


@contextmanager
def _start_server(study):
    """Yield the address and the token of a JupyterLab that listens on this machine alone."""
    with TemporaryDirectory() as home:
        for name, values in _SETTINGS.items():
            (path := Path(home, "settings", f"{name}.jupyterlab-settings")).parent.mkdir(
                parents=True
            )
            path.write_text(json.dumps(values))
        environment = {
            name: value for name, value in os.environ.items() if name != "COLLECTORLAB_OUTPUT"
        }
        environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
        environment |= {"JUPYTER_RUNTIME_DIR": home, "JUPYTERLAB_SETTINGS_DIR": f"{home}/settings"}
        environment |= {"JUPYTERLAB_WORKSPACES_DIR": f"{home}/workspaces", "JUPYTER_DATA_DIR": home}
        command = [sys.executable, "-m", "jupyterlab", "--no-browser", "--ip=127.0.0.1", *_OFFLINE]
        command += ["--expose-app-in-browser", "--allow-root"]
        server = subprocess.Popen(command, cwd=study, env=environment, stderr=subprocess.DEVNULL)
        try:
            deadline = time.monotonic() + TIMEOUT_MS / 1000
            while not list(Path(home).glob("jpserver-*-open.html")):
                assert server.poll() is None and time.monotonic() < deadline, "Lab did not start."
                time.sleep(0.2)
            server_info = json.loads(next(Path(home).glob("jpserver-*.json")).read_text())
            yield server_info["url"], server_info["token"]
        finally:
            server.terminate()
            server.wait()


@contextmanager
def open_jupyterlab(study):
    """Yield a function that opens a notebook of the study, and returns its page."""
    with _start_server(study) as (address, token), launch_browser() as browser:
        page = browser.new_page(viewport={"width": 1300, "height": 1000})
        page.set_default_timeout(TIMEOUT_MS)

        def open_notebook(path):
            page.goto(f"{address}doc/tree/{path}?token={token}")
            page.wait_for_function(
                "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel"
                "?.connectionStatus === 'connected'"
            )
            return page

        yield open_notebook


def run_command(page, name):
    """Run one of JupyterLab's commands, as its menu would, and wait for its end."""
    page.evaluate("name => jupyterapp.commands.execute(name).then(() => null)", name)
