"""Running the command on a small case file, and reading what it wrote."""

import csv
import json
from pathlib import Path
from xml.etree import ElementTree

import h5py
import launch
import numpy as np

from kirchfrac.cli.main import main

CASE = """
[mesh]
cells = [6, 6]
[equation]
alpha = 0.5
kirchhoff = "1 + s"
source = "10 * exp(-50 * ((x - 0.5)^2 + (y - t)^2))"
initial = "sin(pi * x) * sin(pi * y)"
[memory]
b2 = "-exp(s - t)"
[time]
T = 1.0
steps = 10
[output]
folder = "out"
probes = [[0.5, 0.5]]
plots = false
"""


def run(*arguments, **changes):
    settings = [f"--set={key.replace('__', '.')}={value}" for key, value in changes.items()]
    return main(["run", "case.toml", *arguments, *settings])


def series(folder="out"):
    rows = list(csv.DictReader(Path(folder, "series.csv").read_text().splitlines()))
    return {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}


def frames(folder="out"):
    """The points of the last frame, and the time and values of each, by way of the XML that ParaView reads."""
    root = ElementTree.parse(Path(folder, "u.xdmf")).getroot()
    with h5py.File(Path(folder, "u.h5")) as file:

        def data(element):
            return file[element.find("DataItem").text.partition(":")[2]][:]

        grids = root.findall(".//Grid[Time]")
        written = [(float(grid.find("Time").get("Value")), data(grid.find("Attribute")).ravel()) for grid in grids]
        return data(root.find(".//Geometry")), written


def vtx_frames(folder="out"):
    """The times, and the last values on the first rank. This ADIOS2 cannot share a process with that of DOLFINx."""
    script = (
        "import adios2, sys; f = adios2.FileReader(sys.argv[1]); n = f.num_steps();"
        "print([f.read('step', step_selection=[0, n]).ravel().tolist(),"
        "f.read('u', step_selection=[n - 1, 1]).ravel().tolist()])"
    )
    return json.loads(launch.python("-c", script, Path(folder, "u.bp")).stdout)
