"""A Jupyter kernel that always runs the Python which is running now.

A notebook names its kernel `python3`, and Jupyter looks that name up in the user's folders. Anyone who has
run `python -m ipykernel install --user` in another environment has a `python3` there, and that Python may not
have `tvf`. With no folder to search, Jupyter falls back on the running Python.
"""

from typing import Any

from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager


class OwnKernel(AsyncKernelManager):
    """Give this to papermill or nbclient as their `kernel_manager_class`."""

    def __init__(self, **options: Any) -> None:
        super().__init__(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **options)
