"""Kernels and a JupyterLab server. Each kernel is forked from one process that has imported the slow libraries."""

import json
import multiprocessing
import os
import signal
import subprocess
import sys
from contextlib import chdir, closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from jupyter_client import AsyncKernelClient, write_connection_file
from jupyter_core.utils import run_sync
from nbclient import NotebookClient
from support import ROOT

CHAPTERS = sorted((ROOT / "nbs/method").glob("*.ipynb"))
APPENDICES = sorted((ROOT / "nbs/appendix").glob("*.ipynb"))
# None of ours, so a notebook still has to import whatever it uses of tvf.
PRELOADED = [
    "pytest",
    "nbclient",
    "ipykernel.kernelapp",
    "ipywidgets",
    "matplotlib.pyplot",
    "numba",
    "pandas",
    "scipy.signal",
    "scipy.stats",
    "torch",
    "torch._dynamo",  # which every optimiser imports
]


class Client(NotebookClient):
    def register_output_hook(self, msg_id, hook):
        raise AssertionError("a widget captures output in the front end, which can hang nbclient")


def be_a_kernel(connection_file, folder, environment):
    import matplotlib
    from ipykernel.kernelapp import IPKernelApp

    os.environ.update(environment)
    matplotlib.rcParams["backend"] = "module://matplotlib_inline.backend_inline"  # as in a fresh kernel
    sys.argv = ["ipykernel"]
    with chdir(folder):
        IPKernelApp.launch_instance(["-f", connection_file, "--HistoryManager.enabled=False"])


async def run_cells(notebook, connection_file, kernel):
    async def is_alive():
        return kernel.is_alive()

    client = Client(notebook)
    client.kc = AsyncKernelClient(connection_file=connection_file)
    client.kc.load_connection_file()
    client.kc.is_alive = is_alive  # a cell that holds the interpreter's lock may miss a heartbeat
    client.kc.start_channels(hb=False)
    try:
        await client.kc.wait_for_ready(timeout=300)
        for index, cell in enumerate(notebook.cells):
            await client.async_execute_cell(cell, index, execution_count=index + 1)
    finally:
        client.kc.stop_channels()


def execute(cells, folder):
    """Run cells, or pieces of code, in a new kernel. Gives the cells with their outputs."""
    notebook = nbformat.v4.new_notebook()
    notebook.cells = [nbformat.v4.new_code_cell(cell) if isinstance(cell, str) else cell for cell in cells]
    forking = multiprocessing.get_context("forkserver")
    forking.set_forkserver_preload(PRELOADED)
    with TemporaryDirectory() as sockets:  # short, since a socket's path has a limit
        connection_file, _ = write_connection_file(
            f"{sockets}/kernel.json", ip=f"{sockets}/k", transport="ipc"
        )
        kernel = forking.Process(target=be_a_kernel, args=(connection_file, folder, dict(os.environ)))
        kernel.start()
        try:
            run_sync(run_cells)(notebook, connection_file, kernel)
        finally:
            kernel.kill()
            kernel.join()
    return notebook.cells


@contextmanager
def jupyter_server(command, home):
    """Run a shell command that ends by starting JupyterLab. Gives a way to ask the server whether a file exists."""
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "JUPYTER_CONFIG_DIR": str(home / "config"),
        "JUPYTER_RUNTIME_DIR": str(home / "runtime"),
    }
    flags = "--no-browser --allow-root --ip=127.0.0.1 --port=0 --LabApp.extension_manager=readonly"
    options = {"env": environment, "stderr": subprocess.PIPE, "start_new_session": True}
    with subprocess.Popen(f"{command} {flags}", shell=True, **options) as server:
        try:
            assert any(b"To access the server" in line for line in server.stderr), "the server did not start"
            about = json.loads(next((home / "runtime").glob("jpserver-*.json")).read_bytes())

            def exists(name):
                address = f"/api/contents/{name.as_posix()}?content=0&token={about['token']}"
                with closing(HTTPConnection("127.0.0.1", about["port"])) as connection:
                    connection.request("GET", address)
                    return connection.getresponse().status == 200

            yield exists
        finally:
            os.killpg(server.pid, signal.SIGKILL)
