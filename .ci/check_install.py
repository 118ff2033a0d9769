"""Check the committed tree in new virtual environments, outside the checkout.

By default, run the README's examples from a wheel, the sdist and a git URL. With --python
or --lowest, run the tests instead: on that interpreter, or on the oldest dependencies.
"""

import argparse
import configparser
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def run(*command: object, cwd: Path) -> None:
    subprocess.run([str(part) for part in command], cwd=cwd, check=True)


def environment(folder: Path, python: str, *requirements: object) -> Path:
    run(python, "-m", "venv", folder, cwd=folder.parent)
    run(folder / "bin/python", "-m", "pip", "install", "-q", *requirements, cwd=folder.parent)
    return folder / "bin/python"


def lowest_versions() -> list[str]:
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg")
    extras = config["options.extras_require"]
    declared = config["options"]["install_requires"] + extras["dask"] + extras["graph"]
    return [*declared.replace(">=", "==").split(), "pyarrow<18"]  # later ones need NumPy 2


def main(scratch: Path, python: str | None, lowest: bool) -> None:
    clone = scratch / "clone"
    run("git", "clone", "-q", ROOT, clone, cwd=scratch)
    if python or lowest:
        pins = lowest_versions() if lowest else []
        interpreter = environment(
            scratch / "tests", python or sys.executable, "-e", f"{clone}[test]", *pins
        )
        run(interpreter, "-m", "pytest", "-q", "-n", "2", cwd=clone)
        return
    run(sys.executable, "-m", "build", "--outdir", scratch / "dist", clone, cwd=scratch)
    sources = [*(scratch / "dist").iterdir(), f"git+{ROOT.as_uri()}"]
    for i, source in enumerate(sources):
        interpreter = environment(scratch / f"env{i}", sys.executable, source)
        options = ["-o", "ELLIPSIS", "-o", "NORMALIZE_WHITESPACE"]
        run(interpreter, "-m", "doctest", *options, clone / "README.md", cwd=scratch)
        print(f"The README's examples run from {source}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--python", help="an interpreter to run the tests on")
    parser.add_argument("--lowest", action="store_true", help="pin the oldest dependencies")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        main(Path(folder), args.python, args.lowest)
