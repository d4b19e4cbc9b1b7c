"""Stands in for the engine's command line: records each call and keeps the files it was given."""

import json
import os
import shutil
import sys
import time
from pathlib import Path

words = sys.argv[1:]
if words == ["--version"]:
    print("matrad-invrob, version 9.9")
    sys.exit()

if words[0] == "detach":
    sys.path.insert(0, str(Path(__file__).parents[2]))
    from matrad_invrob.matrad.background import detach

    detach(Path(words[1]), int(words[2]), words[4:])
    sys.exit()

record = Path(os.environ["MOCK_RECORD"])
(record / f"{words[0]}.json").write_text(json.dumps(words))
for word in words:
    given = Path(word.removeprefix("--workspace="))
    if given.is_file():
        shutil.copy(given, record / f"{words[0]}-{given.name}")

# As the engine does for a protocol with goals of its own.
if "--only-cst" in words and os.environ.get("MOCK_BEHAVIOUR") == "own goals":
    sys.exit()

print("Progress: 50 % of \\n Zoë", file=sys.stderr)
print("Note: first line %s\n  second line", file=sys.stderr)
match os.environ.get("MOCK_BEHAVIOUR"):
    case "refuse":
        print(f'Error: {words[1]}: "Rücken" 100%d\nand how to mend it', file=sys.stderr)
        sys.exit(3)
    case "crash":
        print("Progress: more\nSegmentation fault", file=sys.stderr)
        sys.exit(139)
    case "hang":
        print(f"waiting as {os.getpid()}")
        time.sleep(600)
    case "decline":
        sys.exit()
print("a table")
is_optimum = words[0] == "optimize" or Path(words[1]).name == "optimize.mat"
shutil.copy(record / ("optimum.mat" if is_optimum else "answer.mat"), words[-1])
