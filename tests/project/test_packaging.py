"""What users install. The Docker image is only checked as a file here."""

import ast
import os
import re
import shutil
import subprocess
import sys
import tomllib
import zipfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import launch
import pytest
import yaml

import kirchfrac as kf

ROOT = launch.ROOT
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    folder = tmp_path_factory.mktemp("built")
    shutil.copytree(ROOT, folder / "source", ignore=shutil.ignore_patterns(".*", "*.egg-info", "build", "out"))
    launch.python("-m", "build", "--no-isolation", "--outdir", folder, folder / "source")
    return {"wheel": next(folder.glob("*.whl")), "sdist": next(folder.glob("*.tar.gz")), "git": f"git+{ROOT.as_uri()}"}


@pytest.mark.shipped
@pytest.mark.parametrize("kind", ["wheel", "sdist", "git"])
def test_an_installed_package_works_outside_the_checkout(built, kind, tmp_path):
    site = tmp_path / "site"
    launch.python("-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", site, built[kind])

    def python(*arguments, ranks=None):
        return launch.python(*arguments, ranks=ranks, cwd=tmp_path, env={"PYTHONPATH": str(site)}).stdout

    assert python("-c", "import kirchfrac; print(kirchfrac.__file__)").startswith(str(site))
    command = site / "bin/kirchfrac"
    if kind == "wheel":  # the other two are built into such a wheel as they are installed
        table = python(command, "paper", "--table", 1, ranks=2)
        assert re.search(r"9 +5000 +1.1817e-01 +1.6405e-01 +1.1814e-01", table)
    python(command, "init")
    assert "Reached t = 1" in python(command, "run", "case.toml")


@pytest.mark.shipped
def test_the_wheel_holds_types_and_licence(built):
    names = zipfile.ZipFile(built["wheel"]).namelist()
    assert "kirchfrac/py.typed" in names and any(name.endswith("licenses/LICENSE") for name in names)


@pytest.mark.shipped
def test_the_images_notebook_step_runs(tmp_path):
    step = re.search(r"^RUN (cp .*)", (ROOT / "docker/Dockerfile").read_text(), re.MULTILINE)[1]
    subprocess.run(
        step.replace("/opt/kirchfrac", str(ROOT)), shell=True, cwd=tmp_path, env=launch.environment(), check=True
    )
    assert len(list(tmp_path.glob("*.ipynb"))) == len(list(ROOT.glob("demos/*.py"))) > 0


def test_the_image_keeps_its_token_and_listens_on_loopback():
    dockerfile = re.sub(r"#.*", "", (ROOT / "docker/Dockerfile").read_text())
    assert "FROM dolfinx/lab:v0.11.0" in dockerfile
    assert not re.search("token|ENTRYPOINT|CMD|PYTHONPATH|wheels", dockerfile)
    service = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]["lab"]
    assert service["ports"] == ["127.0.0.1:8888:8888"] and not {"command", "entrypoint", "environment"} & set(service)
    assert (ROOT / "docker" / service["build"]["context"] / service["build"]["dockerfile"]).exists()


def test_conda_brings_every_dependency_and_pip_leaves_dolfinx_alone():
    needed = {re.match(r"[\w-]+", requirement)[0] for requirement in PROJECT["dependencies"]}
    text = (ROOT / "environment.yml").read_text()
    whole, for_the_script = yaml.safe_load(text), yaml.safe_load(text.partition("# scripts/run")[0])
    listed = {item.removesuffix("-base") for item in for_the_script["dependencies"]}
    assert needed | {"fenics-dolfinx=0.11", "petsc=*=real*", "mpich", "libblas=*=*openblas"} <= listed
    assert whole["channels"] == ["conda-forge"] and {"pip": ["."]} in whole["dependencies"]
    assert not [name for name in needed if re.search("dolfinx|petsc|mpi", name)]


@pytest.mark.parametrize(
    ("arguments", "build", "message"),
    [([], "", "usage"), (["--with", "all", "true"], "", "usage"), (["true"], "spack", "conda or wheel, not 'spack'")],
)
def test_the_script_refuses_bad_input(arguments, build, message):
    environment = launch.environment(KIRCHFRAC_BUILD=build)
    done = subprocess.run([ROOT / "scripts/run", *arguments], env=environment, capture_output=True, text=True)
    assert done.returncode == 2 and message in done.stderr


CONDAS = ("micromamba", "mamba", "conda")
FIRST_RUN = """
from importlib.util import find_spec
import kirchfrac as kf, dolfinx, threadpoolctl
assert kf.solve(kf.verification.paper_example(1, 0.5, 4).problem, [0, 0.5, 1]).norm[-1] > 0
assert not any(map(find_spec, ["pytest", "sphinx", "ruff", "mypy", "jupyterlab"]))
assert "openblas" in {library["internal_api"] for library in threadpoolctl.threadpool_info()}
print(kf.__file__, dolfinx.__file__)
"""


def newcomers_environment(folder, hidden):
    """Return variables whose path has neither the programs in `hidden` nor those of the tests' own environment."""
    folder.mkdir()
    places = [Path(place).absolute() for place in os.get_exec_path() if not place.startswith(sys.prefix)]
    programs = {program.name: program for place in reversed(places) for program in place.glob("*")}
    for name in programs.keys() - set(hidden):
        (folder / name).symlink_to(programs[name])
    ours = re.compile("KIRCHFRAC_|CONDA_(EXE|PREFIX)|MAMBA_EXE|VIRTUAL_ENV|PYTHONPATH|CC$")
    return {name: value for name, value in os.environ.items() if not ours.match(name)} | {"PATH": str(folder)}


@pytest.mark.shipped
@pytest.mark.parametrize(("prefix", "hidden"), [(".conda-env", ()), (".venv", (*CONDAS, "flock"))])
def test_the_script_sets_up_a_new_checkout_once_and_without_the_tools(prefix, hidden, tmp_path):
    """Two processes start together, as under mpirun. With no conda on the path, they must take the wheel and say so."""
    environment = newcomers_environment(tmp_path / "bin", hidden)
    if not hidden and not any(shutil.which(name, path=environment["PATH"]) for name in CONDAS):
        pytest.skip("needs micromamba, mamba or conda")
    if hidden and (os.uname().sysname, os.uname().machine) != ("Linux", "x86_64"):
        pytest.skip("the wheel is for Linux x86-64")
    checkout = tmp_path / "checkout"
    shutil.copytree(ROOT, checkout, ignore=shutil.ignore_patterns(".*", "*.egg-info", "build", "out", "tests"))
    command, pipe = [checkout / "scripts/run", "python", "-c", FIRST_RUN], subprocess.PIPE
    both = [subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=pipe, stderr=pipe, text=True) for _ in "ab"]
    with ThreadPoolExecutor() as pool:
        outputs = list(pool.map(lambda process: process.communicate(timeout=1800), both))
    assert [process.returncode for process in both] == [0, 0], outputs
    assert sum(messages.count("Setting up") for _, messages in outputs) == 1
    for printed, messages in outputs:
        package, dolfinx = map(Path, printed.split())
        assert package.is_relative_to(checkout / "kirchfrac") and dolfinx.is_relative_to(checkout / prefix)
        assert ("No micromamba, mamba or conda was found" in messages) == bool(hidden)
    shutil.rmtree(checkout)  # it holds gigabytes


def test_the_citation_is_current_and_credits_the_paper():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text())
    assert citation["version"] == kf.__version__
    assert [author["family-names"] for author in citation["references"][0]["authors"]] == ["Kumar", "Sista", "Sreenadh"]


LAYERS = [
    "version errors",
    "_platform runtime history",
    "symbolic schemes",
    "model",
    "assembly",
    "events",
    "discrete plotting",
    "solvers",
    "control diagnostics lowering",
    "measurement",
    "stepping",
    "solids",
    "io verification",
    "fitting",
    "case",
    "cli",
]


def test_imports_point_one_way():
    height = {name: index for index, layer in enumerate(LAYERS) for name in layer.split()}
    for path in (ROOT / "kirchfrac").rglob("*.py"):
        own = path.relative_to(ROOT / "kirchfrac").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and not own.startswith("_"):
                package, other, *_ = [*node.module.split("."), own]
                assert package != "kirchfrac" or other == own or height[other] < height[own], (path, other)
                assert own != "history" or package not in ("dolfinx", "mpi4py", "petsc4py"), path


def test_nothing_below_the_lowering_knows_the_front_ends():
    for folder in ("discrete", "solvers", "control", "diagnostics"):
        for path in (ROOT / "kirchfrac" / folder).glob("*.py"):
            modules = {
                node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)
            }
            assert not modules & {"kirchfrac.model.problem", "kirchfrac.model.form_problem"}, path
