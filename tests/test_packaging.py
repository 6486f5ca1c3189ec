import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from closure.numerics.compilation import should_compile

ROOT = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_main_job_outside_the_checkout(source, tmp_path):
    site = tmp_path / "site"

    def run(*command):
        environment = {**os.environ, "PYTHONPATH": str(site)}
        environment["TORCHINDUCTOR_CACHE_DIR"] = str(tmp_path / "cache")
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    pip, alone = (sys.executable, "-m", "pip"), ("-q", "--no-deps", "--no-build-isolation")
    if source == "wheel":
        run(*pip, "wheel", *alone, ROOT)
        (package,) = tmp_path.glob("*.whl")
    elif (ROOT / ".git").exists():
        package = f"git+{ROOT.as_uri()}"
    else:
        pytest.skip("not a git checkout")
    run(*pip, "install", *alone, "--target", site, package)

    assert str(site) in run(sys.executable, "-c", "import closure; print(closure.__file__)")
    compiled = should_compile("auto", 1e9)[0]
    run(site / "bin/closure-generate", "samples=10", f"compile={compiled}")
    assert not compiled or list(tmp_path.glob("cache/fused/*.so"))
    run(site / "bin/closure-train", "model.steps=20", "model.tuning_steps=0", "out=run")
    assert json.loads((tmp_path / "run/metrics.json").read_text())
    assert (site / "closure/data/example_sensors.csv").is_file()
    run(sys.executable, "-c", "import closure; closure.load_closure('pretrained')")
