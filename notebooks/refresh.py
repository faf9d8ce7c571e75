"""Run notebooks and store their outputs: `python notebooks/refresh.py notebooks/*.ipynb`.

Unlike saving from Jupyter, this records no timestamps and nothing of the local kernel.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import nbformat
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from nbclient import NotebookClient

METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def execute(path, folder):
    """The notebook at `path`, run in `folder` by this interpreter. An error in a cell is raised."""
    notebook = nbformat.read(path, as_version=4)
    # With no folders to search, "python3" is ipykernel's own kernel, not one the user installed.
    specs = KernelSpecManager(kernel_dirs=[])
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=specs)
    client = NotebookClient(notebook, manager, timeout=600, record_timing=False)
    tables = [Path(shutil.copy(table, folder)) for table in Path(path).parent.glob("*.csv")]
    client.execute(cwd=str(folder), cleanup_kc=True)
    for table in tables:
        table.unlink()
    notebook.metadata = nbformat.from_dict(METADATA)
    return notebook


if __name__ == "__main__":
    for name in sys.argv[1:]:
        with tempfile.TemporaryDirectory() as scratch:
            nbformat.write(execute(name, scratch), name)
