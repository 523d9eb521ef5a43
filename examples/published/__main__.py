import sys
from pathlib import Path

from examples.published import page

Path(sys.argv[1]).write_text(page(), encoding="utf-8")
