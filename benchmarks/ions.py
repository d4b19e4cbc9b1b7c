"""How much longer ``optimize`` takes on a case's variable RBE than on its physical dose.

python benchmarks/ions.py WORKSPACE [PROTOCOL]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

REPEATS = 3


def seconds(workspace: Path, protocol: str, quantity: str) -> float:
    """Those of one whole command, at r = 0."""
    with tempfile.TemporaryDirectory() as folder:
        (own := Path(folder, "protocol.toml")).write_text(f'quantity = "{quantity}"\n{protocol}')
        command = [sys.executable, "-m", "matrad_invrob", "optimize", workspace, own]
        command += ["--robustness", "0", "--out", Path(folder, "plan.mat")]
        start = time.perf_counter()
        subprocess.run(command, check=True, capture_output=True)
        return time.perf_counter() - start


def main() -> None:
    """Time both in turn, and print the best of each."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workspace", type=Path)
    parser.add_argument("protocol", type=Path, nargs="?", help="in TOML, with no quantity")
    given = parser.parse_args()
    text = given.protocol.read_text("utf-8") if given.protocol else ""
    runs = [
        [seconds(given.workspace, text, own) for own in ("rbe_weighted", "physical")]
        for _ in range(REPEATS)
    ]
    weighted, physical = map(min, zip(*runs, strict=True))
    print(f"{weighted:.2f} s against {physical:.2f} s: {weighted / physical:.2f} times")


if __name__ == "__main__":
    main()
