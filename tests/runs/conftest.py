import sys
from pathlib import Path

import pytest

FILES = {
    "moody_method.py": """
import logging, os, signal, time
from pathlib import Path
from cfpt.methods import Random

class Moody(Random):
    mood: int = 0

    def fit(self, cohorts, weights):
        import moody_helper

        logging.getLogger("cfpt").info("brooding")
        mood = str(self.mood)
        if mood == os.environ.get("FAIL_AT"):
            raise RuntimeError("not today")
        if f"{mood} {cohorts.seed}" == os.environ.get("DIE_AT"):
            os.kill(os.getpid(), signal.SIGKILL)
        if self.mood >= int(os.environ.get("HANG_FROM", 99)):
            Path(f"hanging-{os.getpid()}").touch()
            signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])  # As in compiled code.
            time.sleep(300)
        fit = super().fit(cohorts, weights)
        fit.info.update(cwd=os.getcwd(), colour=os.environ.get("COLOUR", moody_helper.COLOUR))
        return fit
""",
    "moody_helper.py": "COLOUR = 'blue'\n",
    "mine/baseline/moody.yaml": "_target_: moody_method.Moody\nmood: 0\n",
    "mine/blank.py": "def draw(part, page): pass\n",
    # Figures take far longer than these fits.
    "mine/experiment/blank.yaml": (
        "# @package _global_\nexperiment: {name: blank, parts: {blank: "
        "{figure: mine.blank, keep: [policy_table, trajectories]}}}\n"
    ),
}


@pytest.fixture
def write(tmp_path):
    def write_file(name, text):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
        return path

    return write_file


@pytest.fixture
def moody(write):
    """A user's own method, which fails, dies or hangs when told to. Gives its overrides."""
    for name, text in FILES.items():
        write(name, text)
    yield ["--config-dir", "mine", "baseline=moody", "experiment=blank"]
    for name in FILES:
        sys.modules.pop(".".join(Path(name).with_suffix("").parts), None)
    sys.modules.pop("mine", None)
