import shutil
import subprocess
import sys
from pathlib import Path

import engine
from engine.core.fingerprint import fingerprint

# Running the module by its path spares each process the import of the whole engine.
PROGRAM = "import runpy, sys; print(runpy.run_path(sys.argv[1])['fingerprint']())"


def test_a_change_in_any_folder_changes_the_fingerprint(tmp_path):
    copy = tmp_path / "engine"
    shutil.copytree(
        Path(engine.__file__).parent, copy, ignore=shutil.ignore_patterns("__pycache__")
    )

    def of_copy():
        command = [sys.executable, "-c", PROGRAM, str(copy / "core" / "fingerprint.py")]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()

    seen = [of_copy()]
    assert seen == [fingerprint()]
    for folder in ("jobs", "jobs/risk", "core/kernels", "."):
        with (copy / folder / "__init__.py").open("a") as file:
            file.write("CHANGED = True\n")
        seen.append(of_copy())
    assert len(set(seen)) == len(seen)
