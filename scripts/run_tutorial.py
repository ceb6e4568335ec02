"""Run a tutorial as it is printed, in the present folder: `run_tutorial.py PAGE`.

A block whose first line names a file is added to that file, and a block of shell commands is run.
"""

import re
import subprocess
import sys
from pathlib import Path

for language, code in re.findall(r"(?ms)^```(\w+)\n(.*?)^```", Path(sys.argv[1]).read_text()):
    if language == "sh":
        subprocess.run(["bash", "-e", "-c", code], check=True)
    else:
        with open(code.split()[1], "a") as file:
            file.write(code)
